//! One executable file, as its code sees it: bytes by address, functions and links to other files.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use gimli::{BaseAddresses, CieOrFde, EhFrame, LittleEndian, UnwindSection};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, OpKind, Register};
use memmap2::Mmap;
use object::{
    Architecture, Object, ObjectSection, ObjectSegment, ObjectSymbol, ObjectSymbolTable,
    RelocationTarget, SymbolKind,
};

/// Longer constants are not read as text.
const MAX_TEXT_BYTES: usize = 512;
/// Longer than any x86 instruction, twice over.
const STUB_BYTES: u64 = 32;

/// Where a call or a jump leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Callee {
    Local(u64),
    Imported(String),
    /// Through a pointer that is known only at run time.
    Unknown,
}

pub struct Image {
    file: Mmap,
    /// 32 or 64 for x86. The code of other processors is not decoded.
    bits: Option<u32>,
    /// Each with its offset in the file.
    segments: Vec<(Range<u64>, u64)>,
    /// With the zero-filled globals, which have no bytes in the file.
    extent: Range<u64>,
    text: Range<u64>,
    /// From the table of symbols, or from that of exports, which stripping leaves.
    symbols: Vec<(Range<u64>, String)>,
    /// The entries of the global offset table.
    slots: HashMap<u64, Callee>,
    /// What `ebx` holds in position-independent i386 code.
    slot_base: u64,
    /// gcc, unlike LLVM, gives a comparison the source line of the branch that uses it.
    pub is_from_llvm: bool,
    functions: OnceCell<Vec<Range<u64>>>,
}

impl Image {
    pub fn open(path: &Path) -> Option<Self> {
        let file = crate::mapped::map(path)?;
        let elf = object::File::parse(&*file).ok()?;
        let span = |start: u64, len: u64| start..start.saturating_add(len);
        let section = |name| {
            let found = elf.section_by_name(name)?;
            Some(span(found.address(), found.size()))
        };
        let segments = elf.segments().map(|segment| {
            let (offset, len) = segment.file_range();
            (span(segment.address(), len), offset)
        });
        let mut symbols: Vec<_> = (elf.symbols().chain(elf.dynamic_symbols()))
            .filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.is_definition())
            .filter_map(|it| Some((span(it.address(), it.size()), it.name().ok()?.to_owned())))
            .collect();
        symbols.sort_by_key(|(range, _)| range.start);
        let tables: Vec<_> = [".got.plt", ".got"].into_iter().flat_map(section).collect();
        let comment = elf
            .section_by_name(".comment")
            .and_then(|it| it.data().ok());
        let compilers = String::from_utf8_lossy(comment.unwrap_or_default());
        let spans = || elf.segments().map(|it| span(it.address(), it.size()));
        Some(Self {
            extent: spans().map(|it| it.start).min()?..spans().map(|it| it.end).max()?,
            bits: match elf.architecture() {
                Architecture::X86_64 => Some(64),
                Architecture::I386 => Some(32),
                _ => None,
            },
            segments: segments.collect(),
            text: section(".text").unwrap_or_default(),
            symbols,
            slots: slots_of(&elf, &tables),
            slot_base: tables.first().map_or(0, |table| table.start),
            is_from_llvm: ["clang version", "rustc version"]
                .iter()
                .any(|it| compilers.contains(it)),
            functions: OnceCell::new(),
            file,
        })
    }

    pub fn is_decodable(&self) -> bool {
        self.bits.is_some()
    }

    pub fn word_size(&self) -> u64 {
        self.bits.map_or(8, |bits| u64::from(bits / 8))
    }

    /// From `address` to the end of its segment.
    pub fn bytes_at(&self, address: u64) -> &[u8] {
        let mut segments = self.segments.iter();
        let found = segments.find(|(range, _)| range.contains(&address));
        let bytes = found.and_then(|(range, offset)| {
            let rest = self.file.get(*offset as usize..)?;
            rest.get((address - range.start) as usize..(range.end - range.start) as usize)
        });
        bytes.unwrap_or_default()
    }

    pub fn is_mapped(&self, address: u64) -> bool {
        self.extent.contains(&address)
    }

    /// The C string at `address`, if that is what it looks like.
    pub fn text_at(&self, address: u64) -> Option<&str> {
        let bytes = self.bytes_at(address);
        let len = memchr::memchr(0, &bytes[..bytes.len().min(MAX_TEXT_BYTES)])?;
        let is_binary = |letter: char| letter.is_control() && !letter.is_whitespace();
        let text = std::str::from_utf8(&bytes[..len]).ok()?;
        (!self.text.contains(&address) && !text.contains(is_binary)).then_some(text)
    }

    pub fn contains(&self, text: &str) -> bool {
        memchr::memmem::find(&self.file, text.as_bytes()).is_some()
    }

    pub fn instructions(&self, range: Range<u64>) -> impl Iterator<Item = Instruction> {
        let decoder = self.bits.map(|bits| {
            let code = self.bytes_at(range.start);
            Decoder::with_ip(bits, code, range.start, DecoderOptions::NONE)
        });
        let all = decoder.into_iter().flatten();
        all.take_while(move |instruction| instruction.ip() < range.end)
    }

    pub fn symbols(&self) -> impl Iterator<Item = (&Range<u64>, &str)> {
        self.symbols.iter().map(|(range, name)| (range, &**name))
    }

    /// All the names of the function that holds `address`.
    pub fn names_at(&self, address: u64) -> impl Iterator<Item = &str> {
        let after = (self.symbols).partition_point(|(range, _)| range.start <= address);
        let start = self.symbols[..after].last().map(|(range, _)| range.start);
        let before = self.symbols[..after].iter().rev();
        before
            .take_while(move |(range, _)| Some(range.start) == start)
            .filter(move |(range, _)| range.is_empty() || range.contains(&address))
            .map(|(_, name)| &**name)
    }

    pub fn address_of(&self, name: &str) -> Option<u64> {
        let found = self.symbols().find(|(_, other)| *other == name);
        found.map(|(range, _)| range.start)
    }

    /// The extent of the function, or of its cold part, that holds `address`.
    pub fn function_at(&self, address: u64) -> Option<Range<u64>> {
        let functions = self.functions.get_or_init(|| {
            let mut all = self.unwind_ranges().unwrap_or_default();
            all.extend(self.symbols().map(|(range, _)| range.clone()));
            all.retain(|range| !range.is_empty());
            all.sort_by_key(|range| (range.start, range.end));
            all
        });
        let after = functions.partition_point(|range| range.start <= address);
        let nearest = functions[..after].last()?;
        nearest.contains(&address).then(|| nearest.clone())
    }

    fn unwind_ranges(&self) -> Option<Vec<Range<u64>>> {
        let elf = object::File::parse(&*self.file).ok()?;
        let section = elf.section_by_name(".eh_frame")?;
        let bases = BaseAddresses::default().set_eh_frame(section.address());
        let mut table = EhFrame::new(section.data().ok()?, LittleEndian);
        table.set_address_size(self.word_size() as u8);
        let (mut entries, mut ranges) = (table.entries(&bases), Vec::new());
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(EhFrame::cie_from_offset)
            {
                ranges.push(entry.initial_address()..entry.end_address());
            }
        }
        Some(ranges)
    }

    /// Where a call or a jump leads, through the linker's stubs.
    pub fn callee_of(&self, branch: &Instruction) -> Callee {
        if branch.op0_kind() == OpKind::Memory {
            return self.slot_read_by(branch);
        }
        let target = branch.near_branch_target();
        if target == 0 {
            return Callee::Unknown;
        }
        if self.text.contains(&target) {
            return Callee::Local(target);
        }
        let mut stub = self.instructions(target..target.saturating_add(STUB_BYTES));
        match stub.find(|step| step.flow_control() != FlowControl::Next) {
            Some(jump) if jump.flow_control() == FlowControl::IndirectBranch => {
                self.slot_read_by(&jump)
            }
            _ => Callee::Local(target),
        }
    }

    pub fn slot_read_by(&self, instruction: &Instruction) -> Callee {
        let displacement = instruction.memory_displacement64();
        let slot = match instruction.memory_base() {
            Register::RIP | Register::None => displacement,
            Register::EBX => u64::from(self.slot_base.wrapping_add(displacement) as u32),
            _ => return Callee::Unknown,
        };
        self.slots.get(&slot).cloned().unwrap_or(Callee::Unknown)
    }

    /// Whether exactly one call or jump leads to `entry`, and no other file can call it.
    pub fn has_one_caller(&self, entry: u64) -> bool {
        const CALL: u8 = 0xe8;
        const JUMP: u8 = 0xe9;
        let code = self.bytes_at(self.text.start);
        let leads_there = |at: &usize| {
            let Some(distance) = code[at + 1..].first_chunk() else {
                return false;
            };
            let next = self.text.start.wrapping_add(*at as u64 + 5);
            next.wrapping_add_signed(i32::from_le_bytes(*distance).into()) == entry
        };
        let callers = memchr::memchr2_iter(CALL, JUMP, code).filter(leads_there);
        callers.take(2).count() == 1 && !self.slots.values().any(|it| *it == Callee::Local(entry))
    }
}

fn slots_of(elf: &object::File, tables: &[Range<u64>]) -> HashMap<u64, Callee> {
    let symbols = elf.dynamic_symbol_table();
    let relocations = elf.dynamic_relocations().into_iter().flatten();
    let slots = relocations.filter_map(|(slot, relocation)| {
        tables.iter().find(|table| table.contains(&slot))?;
        let RelocationTarget::Symbol(index) = relocation.target() else {
            return Some((slot, Callee::Local(relocation.addend() as u64)));
        };
        let symbol = symbols.as_ref()?.symbol_by_index(index).ok()?;
        Some(if symbol.is_definition() {
            (slot, Callee::Local(symbol.address()))
        } else {
            (slot, Callee::Imported(symbol.name().ok()?.into()))
        })
    });
    slots.collect()
}
