//! ELF, DWARF and machine code.

use std::fs::File;
use std::path::Path;

use super::scratch_file;
use crate::source_coverage::binary::CodeModule;
use crate::source_coverage::binary::elf::ElfFile;
use crate::source_coverage::block_graph::BlockGraph;
use crate::source_coverage::counted_target::CountedRun;
use crate::source_coverage::rewrite::{OperandRecord, ProbesByAddress, RECORD_LEN, plan};
use crate::source_coverage::source_map::SourceMap;
use crate::source_coverage::summary::Summariser;
use crate::source_coverage::tally::ReachTally;
use crate::source_coverage::values::ClosestRun;
use crate::source_coverage::{PathRules, blockers};
use crate::target::Verdict;
use crate::triage::class::FaultClass;
use crate::triage::code::Image;
use crate::triage::crash_report::CrashReport;
use crate::triage::evidence::{Evidence, StackSource};
use crate::triage::fault::Fault;
use crate::triage::stack::memory::{Mapping, Memory};
use crate::triage::stack::registers::Registers;
use crate::triage::stack::{Address, Shape, Walker};
use crate::triage::stack_reader::StackReader;

const MAX_INSTRUCTIONS: usize = 128;

pub fn check_words(elf: &[u8]) {
    crate::mutate::words::binary::binary_tokens(elf);
}

/// All that `rfuzz coverage` does with a file, as if a run had reached two blocks in three.
pub fn check_blockers(elf: &[u8]) {
    let Some(file) = ElfFile::open(&scratch_file("module", elf)) else {
        return;
    };
    let graph = BlockGraph::new(vec![CodeModule::analyse(file)]);
    let map = SourceMap::new(&graph, &PathRules::default());
    let blocks = 0..graph.len().next_multiple_of(crate::coverage::BLOCK);
    let counters = Vec::from_iter(blocks.map(|block| ((block + elf.len()) % 3) as u8));
    let run = CountedRun {
        input: 0,
        verdict: Verdict::Ok,
        counters: &counters,
        records: &[],
    };
    let mut tally = ReachTally::new(&map);
    tally.add(&map, &run, 0);
    tally.add_openings(&map);

    let branches = blockers::rank(&graph, &map, &tally, &vec![false; graph.len()], &[]);
    let record = OperandRecord::parse(&elf[elf.len().saturating_sub(RECORD_LEN)..]);
    let mut probes = ProbesByAddress::new();
    for condition in branches.iter().flat_map(|branch| &branch.condition) {
        let probe = condition.probe;
        probes.entry(probe.address).or_default().push((probe, 0));
        record.map(|record| ClosestRun::new(record, 0).values(condition, elf));
    }
    let _ = plan::write(&graph.modules[0], 0, &(0..graph.len()), &probes, &["parse"]);

    let summariser = Summariser::new(&map, &tally);
    summariser.files(&summariser.functions());
    summariser.unstable(&vec![true; graph.len()]);
}

/// Triages a fault at every fourth of the first instructions.
pub fn check_faults(elf: &[u8]) {
    let module = scratch_file("module", elf);
    let (sites, calls) = instructions_and_calls(&module);
    let faults = [
        (FaultClass::Memory, StackSource::Instruction(Shape::Sound)),
        (FaultClass::Signal(libc::SIGABRT), StackSource::Raise),
        (FaultClass::Leak, StackSource::Report),
        (FaultClass::Panic, StackSource::Report),
        (FaultClass::Memory, StackSource::Report),
    ];
    let mut reader = StackReader::default();
    for (index, site) in sites.iter().enumerate().skip(elf.len() % 4).step_by(4) {
        let turn = index + elf.len() / 4;
        let (class, source) = faults[turn % faults.len()];
        let callers = calls.iter().cycle().skip(turn % calls.len().max(1)).take(2);
        let stack = Vec::from_iter([site].into_iter().chain(callers).map(|&offset| Address {
            module: module.clone(),
            offset,
        }));
        let evidence = Evidence {
            report: CrashReport {
                release: stack[1..].to_vec(),
                ..CrashReport::new("kind", class, "")
            },
            stack,
            source,
            last_line: "too long".into(),
            is_hidden: false,
        };
        Fault::of(evidence, &mut reader, 1);
    }
}

/// The file is the whole memory of the process, and its end is the stack.
pub fn check_unwinding(elf: &[u8]) {
    const X86_64_RECORD: [u8; 216] = [0; 216];
    let module = scratch_file("module", elf);
    let line = format!("0-{:x} rwxp 0 0:0 0 {}", elf.len(), module.display());
    let memory = Memory {
        contents: File::open(&module).unwrap(),
        mappings: vec![Mapping::parse(line.as_bytes()).unwrap()],
        word_size: 8,
    };
    let mut walker = Walker {
        memory: &memory,
        modules: Default::default(),
    };
    let sp = elf.len().saturating_sub(RECORD_LEN) as u64;
    let at = |pc| (Registers::from_record(&X86_64_RECORD).unwrap()).returning_to(pc, sp);
    let (sites, _) = instructions_and_calls(&module);
    for &site in &sites {
        walker.step(&at(site));
    }
    if let Some(&site) = sites.last() {
        walker.after_overflow(at(site));
        walker.after_wild_jump(at(site));
    }
}

fn instructions_and_calls(module: &Path) -> (Vec<u64>, Vec<u64>) {
    let Some(image) = Image::open(module) else {
        return Default::default();
    };
    let code = Vec::from_iter((image.instructions(image.text.clone())).take(MAX_INSTRUCTIONS));
    let calls = code.iter().filter(|it| it.is_call_near());
    (
        code.iter().map(|it| it.ip()).collect(),
        calls.map(|it| it.ip()).collect(),
    )
}
