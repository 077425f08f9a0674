//! An executable or a library as a file: its bytes by address, its functions and its imports.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};
use memmap2::Mmap;
use object::{
    Architecture, Object, ObjectSection, ObjectSegment, ObjectSymbol, ObjectSymbolTable,
    RelocationTarget, SymbolKind,
};

use super::runtime;
use crate::{mapped, triage};

/// The end of x86-64's address space, with five levels of page tables. Sums of addresses below it
/// cannot overflow.
const ADDRESS_LIMIT: u64 = 1 << 56;

pub struct FunctionSymbol {
    pub name: String,
    pub range: Range<u64>,
    /// It belongs to the fuzzer's runtime or to a sanitizer.
    pub is_runtime: bool,
}

/// What a call, or a jump out of a function, leads to.
#[derive(Clone, Copy)]
pub struct CalledFunction<'a> {
    pub name: &'a str,
    /// None if another module defines it.
    pub address: Option<u64>,
}

pub struct ElfFile {
    pub path: PathBuf,
    /// By address, and with no overlaps. None at all if the file is stripped.
    pub functions: Vec<FunctionSymbol>,
    /// What instrumented code reads to number its edges, and to find the map.
    pub edge_variables: Vec<Range<u64>>,
    pub map_pointers: Vec<Range<u64>>,
    /// The first address after the module.
    pub end: u64,

    has_fixed_address: bool,
    data: Mmap,
    separate_debug_data: Option<Mmap>,
    /// The addresses that come from the file, each range with its offset there.
    segments: Vec<(Range<u64>, usize)>,
    offset_tables: Vec<Range<u64>>,
    constants: Option<Range<u64>>,
    /// What the dynamic loader writes, by address: another module's symbol, or a local address.
    imports: HashMap<u64, String>,
    pointers: HashMap<u64, u64>,
}

impl ElfFile {
    /// None unless it is x86-64 code that was built for fuzzing.
    pub fn open(path: &Path) -> Option<Self> {
        let data = mapped::map(path)?;
        let elf = object::File::parse(&*data).ok()?;
        let section = |name| {
            let found = elf.section_by_name(name)?;
            Some(found.address()..found.address().saturating_add(found.size()))
        };
        let guards = section(runtime::GUARD_SECTION);
        if elf.architecture() != Architecture::X86_64
            || guards.is_none() && !runtime::is_named_in(&data)
        {
            return None;
        }
        let separate_debug_data = triage::debug_file(path).and_then(|file| mapped::map(&file));
        let separate = separate_debug_data
            .as_ref()
            .and_then(|data| object::File::parse(&**data).ok());
        let with_symbols = separate.as_ref().unwrap_or(&elf);
        let (imports, pointers) = relocations(&elf);

        // Code names a variable itself, or its slot in the offset table.
        let variable = |name: &str| {
            let own = with_symbols
                .symbols()
                .filter(|it| it.is_definition() && it.name() == Ok(name));
            let own = Vec::from_iter(own.map(|symbol| symbol.address()));
            let local = pointers
                .iter()
                .filter(|it| own.contains(it.1))
                .map(|it| it.0);
            let imported = imports.iter().filter(|it| it.1 == name).map(|it| it.0);
            let all = own.iter().chain(local).chain(imported);
            Vec::from_iter(all.map(|at| *at..at.saturating_add(1)))
        };
        let in_file = elf.segments().map(|segment| {
            let (start, (offset, len)) = (segment.address(), segment.file_range());
            (start..start.saturating_add(len), offset as usize)
        });
        let mut segments = Vec::from_iter(in_file.filter(|(range, _)| !range.is_empty()));
        segments.sort_by_key(|(range, _)| range.start);
        // An address must stand for one byte, whichever address the reading starts from.
        if segments.windows(2).any(|it| it[1].0.start < it[0].0.end) {
            return None;
        }
        let ends = elf
            .segments()
            .map(|segment| segment.address().saturating_add(segment.size()));
        let end = ends.max().filter(|end| *end < ADDRESS_LIMIT)?;
        Some(Self {
            path: path.into(),
            functions: functions(with_symbols),
            edge_variables: variable(runtime::HASH_MASK)
                .into_iter()
                .chain(guards)
                .collect(),
            map_pointers: variable(runtime::MAP_POINTER),
            end,

            has_fixed_address: elf.kind() == object::ObjectKind::Executable,
            segments,
            offset_tables: [".got", ".got.plt"].into_iter().flat_map(section).collect(),
            constants: section(".rodata"),
            imports,
            pointers,
            separate_debug_data,
            data,
        })
    }

    /// The file that holds the debug information, if any does.
    pub fn debug_data(&self) -> &[u8] {
        self.separate_debug_data.as_ref().unwrap_or(&self.data)
    }

    /// Up to the end of the segment.
    pub fn bytes_from(&self, address: u64) -> &[u8] {
        let segment = self.segments.iter().find(|it| it.0.contains(&address));
        let bytes = segment.and_then(|(range, offset)| {
            let all = self.data.get(*offset..)?;
            all.get((address - range.start) as usize..(range.end - range.start) as usize)
        });
        bytes.unwrap_or_default()
    }

    pub fn is_read_only(&self, address: u64) -> bool {
        self.constants.iter().any(|range| range.contains(&address))
    }

    pub fn pointer_at(&self, address: u64) -> Option<u64> {
        let stored = || Some(u64::from_le_bytes(*self.bytes_from(address).first_chunk()?));
        self.pointers.get(&address).copied().or_else(stored)
    }

    pub fn decode(&self, range: &Range<u64>) -> impl Iterator<Item = Instruction> + use<'_> {
        let bytes = self.bytes_from(range.start);
        let bytes = &bytes[..bytes.len().min((range.end - range.start) as usize)];
        Decoder::with_ip(64, bytes, range.start, DecoderOptions::NONE).into_iter()
    }

    /// The address that an instruction names.
    pub fn reference(&self, instruction: &Instruction) -> Option<u64> {
        if instruction.is_ip_rel_memory_operand() {
            return Some(instruction.ip_rel_memory_address());
        }
        let mut operands = (0..instruction.op_count()).filter(|_| self.has_fixed_address);
        operands.find_map(|operand| match instruction.op_kind(operand) {
            OpKind::Memory if instruction.memory_base() == Register::None => {
                Some(instruction.memory_displacement64())
            }
            OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64
                if instruction.mnemonic() == Mnemonic::Mov =>
            {
                Some(instruction.immediate(operand))
            }
            _ => None,
        })
    }

    /// The index of the function that holds `address`.
    pub fn function_at(&self, address: u64) -> Option<usize> {
        let index = self.functions.partition_point(|it| it.range.end <= address);
        let function = self.functions.get(index)?;
        function.range.contains(&address).then_some(index)
    }

    /// Sees through the tables that dynamic linking puts between a call and its function.
    pub fn callee(&self, instruction: &Instruction) -> Option<CalledFunction<'_>> {
        /// An entry's jump, with the `endbr64` before it.
        const ENTRY_BYTES: u64 = 16;
        if !matches!(
            instruction.flow_control(),
            FlowControl::IndirectCall | FlowControl::IndirectBranch
        ) {
            let target = instruction.near_branch_target();
            return self.defined_at(target).or_else(|| {
                let mut entry = self.decode(&(target..target.saturating_add(ENTRY_BYTES)));
                let jump = entry.find(|it| it.mnemonic() != Mnemonic::Endbr64)?;
                self.through_slot(&jump)
                    .filter(|_| jump.is_jmp_near_indirect())
            });
        }
        self.through_slot(instruction)
    }

    fn through_slot(&self, instruction: &Instruction) -> Option<CalledFunction<'_>> {
        let slot = instruction.ip_rel_memory_address();
        if !instruction.is_ip_rel_memory_operand()
            || !self.offset_tables.iter().any(|table| table.contains(&slot))
        {
            return None;
        }
        match self.imports.get(&slot) {
            Some(name) => Some(CalledFunction {
                name,
                address: None,
            }),
            None => self.defined_at(self.pointer_at(slot)?),
        }
    }

    fn defined_at(&self, address: u64) -> Option<CalledFunction<'_>> {
        Some(CalledFunction {
            name: &self.functions[self.function_at(address)?].name,
            address: Some(address),
        })
    }
}

fn functions(elf: &object::File) -> Vec<FunctionSymbol> {
    let (mut functions, mut source) = (Vec::new(), "");
    for symbol in elf.symbols() {
        let name = symbol.name().unwrap_or_default();
        match symbol.kind() {
            SymbolKind::File => source = name,
            // afl-gcc's hook is a bare label.
            kind if symbol.section_index().is_some()
                && (kind == SymbolKind::Text && symbol.size() > 0 || runtime::is_hook(name)) =>
            {
                functions.push(FunctionSymbol {
                    name: name.into(),
                    range: symbol.address()..symbol.address().saturating_add(symbol.size().max(1)),
                    is_runtime: runtime::owns(name, symbol.is_local().then_some(source)),
                });
            }
            _ => {}
        }
    }
    functions.retain(|function| function.range.end < ADDRESS_LIMIT);
    functions.sort_by_key(|function| (function.range.start, !function.is_runtime));
    functions.dedup_by(|later, earlier| later.range.start < earlier.range.end);
    functions
}

fn relocations(elf: &object::File) -> (HashMap<u64, String>, HashMap<u64, u64>) {
    let (mut imports, mut pointers) = (HashMap::new(), HashMap::new());
    let symbols = elf.dynamic_symbol_table();
    for (address, relocation) in elf.dynamic_relocations().into_iter().flatten() {
        let symbol = match (relocation.target(), &symbols) {
            (RelocationTarget::Symbol(index), Some(table)) => table.symbol_by_index(index).ok(),
            _ => None,
        };
        match symbol {
            Some(symbol) if symbol.is_undefined() => {
                imports.insert(address, symbol.name().unwrap_or_default().into());
            }
            _ => {
                let base = symbol.map_or(0, |symbol| symbol.address());
                pointers.insert(address, base.wrapping_add_signed(relocation.addend()));
            }
        }
    }
    (imports, pointers)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An x86-64 library with segments of 8 bytes, which names the map's pointer.
    fn open_with_segments_at(addresses: &[u64]) -> Option<ElfFile> {
        let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0\x3e\0\x01\0\0\0".to_vec();
        bytes.extend([0, 64, 0].map(u64::to_le_bytes).concat());
        let sizes = [0, 0, 64, 56, addresses.len() as u16, 0, 0, 0];
        bytes.extend(sizes.map(u16::to_le_bytes).concat());
        for &address in addresses {
            bytes.extend([1, 120, address, 0, 8, 8, 1].map(u64::to_le_bytes).concat());
        }
        bytes.extend(runtime::MAP_POINTER.bytes());
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        ElfFile::open(file.path())
    }

    #[test]
    fn a_file_that_lies_beyond_the_address_space_is_refused() {
        assert_eq!(open_with_segments_at(&[4096]).unwrap().end, 4104);
        assert!(open_with_segments_at(&[u64::MAX - 8]).is_none());
    }

    #[test]
    fn a_file_whose_segments_overlap_is_refused() {
        assert!(open_with_segments_at(&[4104, 4096]).is_some());
        assert!(open_with_segments_at(&[4103, 4096]).is_none());
    }
}
