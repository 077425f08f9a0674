//! Splits a function into basic blocks. A call ends one too, since it may never return.

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic, RflagsBits};

use super::elf::ElfFile;
use super::jump_tables::JumpTables;
use super::runtime;
use super::survey::CodeSurvey;

const STATUS_FLAGS: u32 = RflagsBits::OF
    | RflagsBits::SF
    | RflagsBits::ZF
    | RflagsBits::AF
    | RflagsBits::CF
    | RflagsBits::PF;

pub struct BasicBlock {
    pub range: Range<u64>,
    pub exit: BlockExit,
    /// Control may come here other than by a direct jump within the function.
    pub is_entry: bool,
    /// It reads flags that an earlier block has set.
    pub needs_flags: bool,
    /// It calls a function such as a sanitizer's report.
    pub is_check: bool,
    /// It is nothing but `nop`s that no code leads to.
    pub is_padding: bool,
}

pub enum BlockExit {
    /// To the address after the block.
    Next,
    Jump(u64),
    /// There, or to the address after the block.
    Branch(u64),
    /// To one of these, in the order of the table.
    Switch(Box<[u64]>),
    /// A tail call does not return here.
    Call {
        to: CallTarget,
        returns: bool,
    },
    Stop,
}

pub enum CallTarget {
    Local(u64),
    Import(Box<str>),
    Unknown,
}

impl BasicBlock {
    /// Where control goes next, callees aside.
    pub fn successors(&self) -> impl Iterator<Item = u64> {
        let (jumps, goes_on) = match &self.exit {
            BlockExit::Next | BlockExit::Call { returns: true, .. } => (&[][..], true),
            BlockExit::Jump(target) => (std::slice::from_ref(target), false),
            BlockExit::Branch(target) => (std::slice::from_ref(target), true),
            BlockExit::Switch(targets) => (&targets[..], false),
            BlockExit::Call { .. } | BlockExit::Stop => (&[][..], false),
        };
        let next = goes_on.then_some(self.range.end);
        jumps.iter().copied().chain(next)
    }
}

pub fn is_call(instruction: &Instruction) -> bool {
    instruction.is_call_near() || instruction.is_call_near_indirect()
}

/// Whether the instruction calls a hook of the instrumentation, which does not end a block.
pub fn calls_hook(elf: &ElfFile, instruction: &Instruction) -> bool {
    is_call(instruction)
        && elf
            .callee(instruction)
            .is_some_and(|callee| runtime::is_hook(callee.name))
}

/// None for code that cannot be moved, as some hand-written assembly cannot.
pub fn split(
    range: &Range<u64>,
    elf: &ElfFile,
    survey: &mut CodeSurvey,
) -> Option<Vec<BasicBlock>> {
    let code: Vec<Instruction> = elf.decode(range).collect();
    if code.last()?.next_ip() != range.end || !code.iter().all(is_movable) {
        return None;
    }
    let tables = JumpTables::of(&code, elf, survey);
    survey.side_entries.extend(tables.targets());
    let starts = starts(&code, range, elf, survey)?;
    let ends = starts.keys().copied().skip(1).chain([code.len()]);
    let (mut blocks, mut flags) = (Vec::new(), Vec::new());
    for ((&first, &is_entry), end) in starts.iter().zip(ends) {
        let own = &code[first..end];
        let mut callees = own
            .iter()
            .filter(|it| is_call(it))
            .filter_map(|it| elf.callee(it));
        blocks.push(BasicBlock {
            range: code[first].ip()..code[end - 1].next_ip(),
            exit: match tables.used_by(elf, &code, end - 1) {
                Some(targets) => BlockExit::Switch(targets.into()),
                None => exit(&code[end - 1], range, elf, survey),
            },
            is_entry,
            needs_flags: false,
            // clang's UBSan traps with `ud1`.
            is_check: callees.any(|callee| runtime::is_check(callee.name))
                || code[end - 1].mnemonic() == Mnemonic::Ud1,
            is_padding: own.iter().all(is_filler),
        });
        flags.push(FlagUse::of(own));
    }
    let mut reached: Vec<u64> = blocks.iter().flat_map(BasicBlock::successors).collect();
    reached.sort_unstable();
    for block in blocks.iter_mut() {
        let start = block.range.start;
        block.is_padding &= start != range.start && reached.binary_search(&start).is_err();
    }
    find_live_flags(&mut blocks, flags);
    Some(blocks)
}

fn is_movable(instruction: &Instruction) -> bool {
    match instruction.flow_control() {
        FlowControl::ConditionalBranch => instruction.is_jcc_short_or_near(),
        FlowControl::XbeginXabortXend => false,
        _ => !instruction.is_invalid(),
    }
}

fn is_filler(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
}

/// The index of each block's first instruction, and whether the block is an entry.
///
/// Whatever follows a call or a jump is taken for an entry, which covers return addresses and the
/// landing pads of exceptions.
fn starts(
    code: &[Instruction],
    range: &Range<u64>,
    elf: &ElfFile,
    survey: &CodeSurvey,
) -> Option<BTreeMap<usize, bool>> {
    let index_of = |address: u64| code.binary_search_by_key(&address, Instruction::ip).ok();
    let mut starts = BTreeMap::from([(0, true)]);
    for &address in survey.side_entries.range(range.clone()) {
        starts.insert(index_of(address)?, true);
    }
    for (index, instruction) in code.iter().enumerate() {
        let flow = instruction.flow_control();
        if let Some(label) = elf.reference(instruction).filter(|it| range.contains(it)) {
            starts.extend(index_of(label).map(|index| (index, true)));
        }
        let is_system_call = instruction.mnemonic() == Mnemonic::Syscall;
        if flow == FlowControl::Next || is_system_call || calls_hook(elf, instruction) {
            continue;
        }
        if range.contains(&instruction.near_branch_target()) {
            let target = index_of(instruction.near_branch_target())?;
            starts.entry(target).or_insert(false);
        }
        let next = index + 1;
        if flow == FlowControl::ConditionalBranch {
            starts.entry(next).or_insert(false);
        } else {
            let padding = code[next..].iter().take_while(|it| is_filler(it)).count();
            starts.extend([(next, true), (next + padding, true)]);
        }
    }
    starts.remove(&code.len());
    Some(starts)
}

fn exit(last: &Instruction, range: &Range<u64>, elf: &ElfFile, survey: &CodeSurvey) -> BlockExit {
    let target = last.near_branch_target();
    let call = |comes_back: bool| {
        let callee = elf.callee(last);
        BlockExit::Call {
            to: callee.map_or(CallTarget::Unknown, |it| {
                let import = || CallTarget::Import(it.name.into());
                it.address.map_or_else(import, CallTarget::Local)
            }),
            returns: comes_back && callee.is_none_or(|it| survey.may_return(elf, it)),
        }
    };
    match last.flow_control() {
        FlowControl::Next | FlowControl::Interrupt => BlockExit::Next,
        FlowControl::ConditionalBranch => BlockExit::Branch(target),
        FlowControl::UnconditionalBranch
            if range.contains(&target) || elf.function_at(target).is_some() =>
        {
            BlockExit::Jump(target)
        }
        FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => call(false),
        FlowControl::Call | FlowControl::IndirectCall => call(true),
        _ => BlockExit::Stop,
    }
}

/// Sets of status flags.
struct FlagUse {
    /// Those whose value on entry matters.
    live: u32,
    written: u32,
}

impl FlagUse {
    /// A call counts as keeping the flags, as afl-gcc's do.
    fn of(code: &[Instruction]) -> Self {
        let (mut live, mut written) = (0, 0);
        for instruction in code {
            live |= instruction.rflags_read() & STATUS_FLAGS & !written;
            written |= instruction.rflags_modified();
        }
        Self { live, written }
    }
}

fn find_live_flags(blocks: &mut [BasicBlock], mut flags: Vec<FlagUse>) {
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (index, block) in blocks.iter().enumerate().rev() {
            if flags[index].written & STATUS_FLAGS == STATUS_FLAGS {
                continue;
            }
            let later = block.successors().fold(0, |live, address| {
                let next = blocks.binary_search_by_key(&address, |it| it.range.start);
                // gcc may leave flags for a function's cold part.
                live | next.map_or(STATUS_FLAGS, |next| flags[next].live)
            });
            let own = &mut flags[index];
            has_changed |= later & !own.written & !own.live != 0;
            own.live |= later & !own.written;
        }
    }
    for (block, flags) in blocks.iter_mut().zip(flags) {
        block.needs_flags = flags.live != 0;
    }
}
