//! The address space of a stopped process, read through `/proc`.

use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::batch::MAX_INPUT_LEN;

/// Code that the kernel lends each process, and that has no file.
pub const VDSO: &str = "[vdso]";
/// Below the stack pointer, what a call, a push or a leaf function may touch.
const RED_ZONE: u64 = 256;
/// The largest frame for which a stack overflow is still recognised.
const MAX_FRAME_BYTES: u64 = 1 << 30;

/// The code to which a signal handler returns: `sigreturn` and `rt_sigreturn` on i386, and
/// `rt_sigreturn` on x86-64.
const HANDLER_RETURNS: [&[u8]; 3] = [
    b"\x58\xb8\x77\0\0\0\xcd\x80",
    b"\xb8\xad\0\0\0\xcd\x80",
    b"\x48\xc7\xc0\x0f\0\0\0\x0f\x05",
];

pub struct Mapping {
    pub range: Range<u64>,
    pub file_offset: u64,
    pub path: Option<PathBuf>,
    is_writable: bool,
    is_executable: bool,
}

impl Mapping {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |byte| *byte == b' ');
        let mut text = || std::str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let ((start, end), permissions, offset) = (text()?.split_once('-')?, text()?, text()?);
        let name = fields.nth(2).unwrap_or_default().trim_ascii_start();
        Some(Self {
            range: hex(start)?..hex(end)?,
            file_offset: hex(offset)?,
            path: (name.starts_with(b"/") || name == VDSO.as_bytes())
                .then(|| OsStr::from_bytes(name).into()),
            is_writable: permissions.contains('w'),
            is_executable: permissions.contains('x'),
        })
    }
}

pub struct Memory {
    contents: File,
    /// In order of address.
    mappings: Vec<Mapping>,
    word_size: u64,
}

impl Memory {
    pub fn of(thread: i32, word_size: u64) -> Option<Self> {
        let maps = std::fs::read(format!("/proc/{thread}/maps")).ok()?;
        Some(Self {
            contents: File::open(format!("/proc/{thread}/mem")).ok()?,
            mappings: maps
                .split(|byte| *byte == b'\n')
                .filter_map(Mapping::parse)
                .collect(),
            word_size,
        })
    }

    pub fn mapping(&self, address: u64) -> Option<&Mapping> {
        let index = self
            .mappings
            .partition_point(|mapping| mapping.range.end <= address);
        self.mappings
            .get(index)
            .filter(|mapping| mapping.range.contains(&address))
    }

    pub fn is_code(&self, address: u64) -> bool {
        self.mapping(address)
            .is_some_and(|mapping| mapping.is_executable)
    }

    pub fn bytes(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let mut bytes = vec![0; range.end.checked_sub(range.start)? as usize];
        self.contents.read_exact_at(&mut bytes, range.start).ok()?;
        Some(bytes)
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        self.contents
            .read_exact_at(&mut bytes[..self.word_size as usize], address)
            .ok()?;
        Some(u64::from_le_bytes(bytes))
    }

    /// Whether `fault` lies between a stack pointer that has left its stack and that stack.
    pub fn is_exhausted_stack(&self, sp: u64, fault: u64) -> bool {
        let lowest = sp.saturating_sub(RED_ZONE);
        let mut writable = self.mappings.iter().filter(|mapping| mapping.is_writable);
        writable
            .find(|mapping| mapping.range.end > lowest)
            .is_some_and(|stack| {
                (lowest..stack.range.start).contains(&fault)
                    && stack.range.start - lowest < MAX_FRAME_BYTES
            })
    }

    /// Whether `fault` lies just past the oldest frame of the stack that holds `sp`.
    pub fn is_above_stack(&self, sp: u64, fault: u64) -> bool {
        let distance = self
            .mapping(sp)
            .and_then(|stack| fault.checked_sub(stack.range.end));
        distance.is_some_and(|distance| distance < MAX_INPUT_LEN as u64)
    }

    /// The slots in `range` that hold what could be a return address, each with that address.
    pub fn return_addresses(&self, range: Range<u64>) -> Vec<(u64, u64)> {
        let mut found = Vec::new();
        for mapping in self.mappings.iter().filter(|mapping| mapping.is_writable) {
            let start = range.start.max(mapping.range.start) & !(self.word_size - 1);
            let Some(bytes) = self.bytes(start..range.end.min(mapping.range.end)) else {
                continue;
            };
            let words = bytes
                .chunks_exact(self.word_size as usize)
                .map(little_endian);
            let slots = (start..).step_by(self.word_size as usize);
            found.extend(
                slots
                    .zip(words)
                    .filter(|&(_, word)| self.follows_call(word)),
            );
        }
        found
    }

    /// Where the direct x86 call before `address` went, if there is one.
    pub fn callee(&self, address: u64) -> Option<u64> {
        let [0xe8, displacement @ ..] =
            <[u8; 5]>::try_from(self.bytes(address.checked_sub(5)?..address)?).ok()?
        else {
            return None;
        };
        address.checked_add_signed(i32::from_le_bytes(displacement).into())
    }

    pub fn ends_handler(&self, address: u64) -> bool {
        HANDLER_RETURNS.iter().any(|code| {
            let found = self.bytes(address..address.saturating_add(code.len() as u64));
            found.as_deref() == Some(code)
        })
    }

    pub fn follows_call(&self, address: u64) -> bool {
        let mut before = [0; 7];
        self.is_code(address)
            && self
                .contents
                .read_exact_at(&mut before, address.wrapping_sub(7))
                .is_ok()
            && ends_with_call(before)
    }
}

pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |word, byte| word << 8 | u64::from(*byte))
}

/// `bl` or `blr`.
#[cfg(target_arch = "aarch64")]
fn ends_with_call(code: [u8; 7]) -> bool {
    let instruction = little_endian(&code[3..]);
    instruction >> 26 == 0b10_0101 || instruction & 0xffff_fc1f == 0xd63f_0000
}

/// `e8` with a displacement, or `ff /2` in any of its lengths.
#[cfg(not(target_arch = "aarch64"))]
fn ends_with_call(code: [u8; 7]) -> bool {
    let is_indirect = |length: usize| code[7 - length] == 0xff && code[8 - length] >> 3 & 7 == 2;
    code[2] == 0xe8 || [2, 3, 4, 6, 7].into_iter().any(is_indirect)
}
