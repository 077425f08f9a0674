//! Reads the strings and the compared constants out of an ELF file.

use std::collections::HashSet;

use object::{Architecture, Object, ObjectSection, ObjectSymbol};

use crate::mutate::integer;

/// A run of text in the read-only data.
pub struct Literal<'a> {
    pub bytes: &'a [u8],
    /// Whether code or a table is known to point at it.
    pub is_referenced: bool,
}

#[derive(Default)]
pub struct Contents<'a> {
    /// In the order of the file, which keeps those of one library together.
    pub literals: Vec<Literal<'a>>,
    /// Operands of compare instructions that spell something.
    pub immediates: Vec<&'a [u8]>,
    /// The C library functions that a sanitizer wraps, whose names it also keeps as strings.
    pub intercepted: HashSet<&'a [u8]>,
}

/// Nothing, if the file is no ELF file.
pub fn read(elf: &[u8]) -> Contents<'_> {
    let Ok(file) = object::File::parse(elf) else {
        return Contents::default();
    };
    let section = |name| {
        let section = file.section_by_name(name)?;
        Some((section.address(), section.data().ok()?))
    };
    let code = section(".text").filter(|_| file.architecture() == Architecture::X86_64);
    let (code_address, code) = code.unwrap_or_default();
    let (data_address, data) = section(".rodata").unwrap_or_default();
    let relocations = file.dynamic_relocations().into_iter().flatten();
    let mut references: Vec<usize> = (relocations.map(|(_, entry)| entry.addend() as u64))
        .chain(loaded_addresses(code, code_address))
        .map(|address| address.wrapping_sub(data_address) as usize)
        .filter(|&offset| offset < data.len())
        .collect();
    references.sort_unstable();
    references.dedup();
    let names = file
        .dynamic_symbols()
        .filter_map(|symbol| symbol.name_bytes().ok());
    Contents {
        literals: literals(data, &references),
        immediates: (0..code.len())
            .filter_map(|at| immediate(&code[at..]))
            .collect(),
        intercepted: names
            .filter_map(|name| name.strip_prefix(b"__interceptor_"))
            .collect(),
    }
}

/// The targets of everything that looks like `lea register, [rip + offset]`.
fn loaded_addresses(code: &[u8], address: u64) -> impl Iterator<Item = u64> {
    memchr::memchr_iter(0x8d, code).filter_map(move |at| {
        match *code.get(at.checked_sub(1)?..at + 6)? {
            [0x48 | 0x4c, _, mode, ref offset @ ..] if mode & 0xc7 == 0x05 => {
                let offset = integer::signed(integer::read(offset, false), 4);
                Some(
                    address
                        .wrapping_add(at as u64 + 6)
                        .wrapping_add_signed(offset),
                )
            }
            _ => None,
        }
    })
}

/// The operand of a `cmp`, `xor` or 64-bit `mov` that starts here, if it reads as a word. Compilers
/// turn short `memcmp`s and four-letter tags into these. Chance bytes seldom pass that test.
fn immediate(code: &[u8]) -> Option<&[u8]> {
    let operand = match code {
        [0x3d | 0x35, rest @ ..] => rest.get(..4),
        [0x81, 0x38..=0x3b | 0x3e | 0x3f | 0xf0..=0xff, rest @ ..] => rest.get(..4),
        [0x81, 0x3c, _, rest @ ..] | [0x81, 0x78..=0x7b | 0x7d..=0x7f, _, rest @ ..] => {
            rest.get(..4)
        }
        [0x81, 0x7c, _, _, rest @ ..] => rest.get(..4),
        [0x48 | 0x49, 0xb8..=0xbf, rest @ ..] => rest.get(..8),
        _ => None,
    }?;
    let is_word = operand
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b" -".contains(byte));
    is_word.then_some(operand)
}

/// The stretches between zeros, and the parts of them that something points at.
fn literals<'a>(data: &'a [u8], references: &[usize]) -> Vec<Literal<'a>> {
    // Rust's strings have no terminators, so each ends where the next starts.
    let is_joined = memchr::memmem::find(data, b"library/core/").is_some();
    let mut literals = Vec::new();
    let mut start = 0;
    for stretch in data.split(|&byte| byte == 0) {
        let end = start + stretch.len();
        let first = references.partition_point(|&offset| offset < start);
        let inside = &references[first..references.partition_point(|&offset| offset < end)];
        if inside.first() != Some(&start) && !stretch.is_empty() {
            literals.push(Literal {
                bytes: stretch,
                is_referenced: false,
            });
        }
        // Linkers let a C string be the tail of another.
        literals.extend(inside.iter().enumerate().map(|(index, &from)| Literal {
            bytes: &data[from..*inside.get(index + 1).filter(|_| is_joined).unwrap_or(&end)],
            is_referenced: true,
        }));
        start = end + 1;
    }
    literals
}
