//! The memory shared with the library in the target. `afl-rt/accel/ring.h` has the same layout.
//!
//! The target can write anything here at any time, so every value read is checked.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use memmap2::{Advice, MmapMut, MmapOptions};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::record::RunRecord;
use crate::compare::{Compare, CompareKind, MAX_OPERAND_LEN, Operand};

const MAGIC: u32 = 0x5246_5a01;

const REPORT_LEN: usize = 64;
const RESULTS: usize = 0x1000;
const ORDER: usize = 0x4_1000;
const PATH: usize = 0x4_2000;
const BOUNDS: usize = 0x4_3000;
const INPUTS: usize = 0x4_8000;
const VIRGIN: usize = 0x18_8000;

const MAX_INPUTS: usize = 4096;
const COMPARE_LEN: usize = 8 + 2 * MAX_OPERAND_LEN;

/// What the target maps, besides a copy of the virgin map.
pub const FIXED_LEN: usize = VIRGIN;

/// The offsets of the library's 32-bit fields.
#[derive(Clone, Copy)]
pub enum Report {
    Hooked = 16,
    Refusal = 20,
    Unrun = 24,
    Busy = 28,
    Parked = 32,
    EndedBy = 36,
    Retreat = 44,
}
const CURSOR: usize = 0;
const NANOSECONDS: usize = 8;
const COMPARES: usize = 40;
const PRELUDE_NANOSECONDS: usize = 48;
const COST_NANOSECONDS: usize = 56;

/// The offsets of rfuzz's, from [`ORDER`].
#[derive(Clone, Copy)]
pub enum Order {
    Magic = 8,
    Server = 12,
    Mode = 16,
    Channel = 20,
    MapLen = 24,
    PreludeSteps = 28,
    Count = 32,
    Wants = 36,
}
const IS_CRASH_CODE: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The library only logs compares.
    Off,
    Batch,
    Rewind,
}

pub enum InputChannel {
    Memory,
    Stdin,
    File,
}

/// The bits of [`Order::Wants`].
pub mod wants {
    pub const TRACES: u32 = 1;
    pub const TIME: u32 = 2;
    pub const COMPARES: u32 = 4;
    pub const FORK: u32 = 8;
    pub const FRESH: u32 = 16;
    pub const ALL: u32 = 32;
    pub const RECHECK: u32 = 64;
}

pub struct Ring {
    file: File,
    memory: MmapMut,
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"rfuzz-ring", flags)?);
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
        let memory = map(&file, FIXED_LEN)?;
        let mut ring = Self { file, memory };
        ring.set(Order::Magic, MAGIC);
        Ok(ring)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes room for the virgin map.
    pub fn set_map_len(&mut self, len: usize) -> io::Result<()> {
        self.memory = map(&self.file, FIXED_LEN + len)?;
        self.set(Order::MapLen, len as u32);
        Ok(())
    }

    pub fn set_input_file(&mut self, path: &Path, inode: u64) -> io::Result<()> {
        let name = path.as_os_str().as_bytes();
        let room = self.memory[PATH..BOUNDS - 1].get_mut(..name.len());
        room.ok_or(io::ErrorKind::InvalidFilename)?
            .copy_from_slice(name);
        self.memory[ORDER..][..8].copy_from_slice(&inode.to_ne_bytes());
        Ok(())
    }

    pub fn set(&mut self, field: Order, value: u32) {
        self.memory[ORDER + field as usize..][..4].copy_from_slice(&value.to_ne_bytes());
    }

    pub fn add_crash_code(&mut self, code: u8) {
        self.memory[ORDER + IS_CRASH_CODE + usize::from(code)] = 1;
    }

    /// Edges past the end of `virgin` are never new.
    pub fn set_virgin(&mut self, virgin: &[u8]) {
        let copy = &mut self.memory[VIRGIN..];
        let len = virgin.len().min(copy.len());
        copy[..len].copy_from_slice(&virgin[..len]);
        copy[len..].fill(0);
    }

    /// Loads the inputs of `bytes` that start at `start` and end at `ends`. Returns how many fit.
    pub fn load(&mut self, bytes: &[u8], start: u32, ends: &[u32]) -> usize {
        let ends = &ends[..ends.len().min(MAX_INPUTS)];
        let count = ends.partition_point(|end| (end - start) as usize <= VIRGIN - INPUTS);
        let (bounds, _) = self.memory[BOUNDS..INPUTS].as_chunks_mut();
        bounds[0] = [0; 4];
        for (bound, end) in bounds[1..].iter_mut().zip(&ends[..count]) {
            *bound = (end - start).to_ne_bytes();
        }
        let end = ends[..count].last().unwrap_or(&start);
        let inputs = &bytes[start as usize..*end as usize];
        self.memory[INPUTS..][..inputs.len()].copy_from_slice(inputs);
        count
    }

    pub fn clear_report(&mut self) {
        self.memory[..REPORT_LEN].fill(0);
        let first = u64::from(MAGIC) << 32;
        self.memory[CURSOR..][..8].copy_from_slice(&first.to_ne_bytes());
    }

    /// The field's value, if the library has set it.
    pub fn report(&self, field: Report) -> Option<u32> {
        const MAX_VALUE: u32 = 0xffff;
        let value = self.narrow(field as usize).wrapping_sub(MAGIC);
        (value <= MAX_VALUE).then_some(value)
    }

    /// Which of `count` inputs is running or ran last. None if the target has overwritten that.
    pub fn cursor(&self, count: usize) -> Option<usize> {
        let word = self.wide(CURSOR);
        let (cursor, check) = (word as u32, (word >> 32) as u32);
        Some(cursor as usize).filter(|&at| at < count && check == cursor.wrapping_add(MAGIC))
    }

    pub fn duration(&self) -> Option<Duration> {
        self.time(NANOSECONDS)
    }

    /// Set in the batch run in which a child takes its snapshot.
    pub fn prelude_duration(&self) -> Option<Duration> {
        self.time(PRELUDE_NANOSECONDS)
    }

    /// What running and undoing the last input took, if the batch run got that far.
    pub fn cost(&self) -> Option<Duration> {
        self.time(COST_NANOSECONDS)
    }

    /// What [`wants::TRACES`] asked for.
    pub fn records(&self) -> impl Iterator<Item = RunRecord<'_>> {
        RunRecord::all(&self.memory[RESULTS..ORDER])
    }

    pub fn compares(&self) -> impl Iterator<Item = Compare> {
        let (entries, _) = self.memory[RESULTS..ORDER].as_chunks();
        let count = self.narrow(COMPARES) as usize;
        entries.iter().take(count).map(decode_compare)
    }

    fn time(&self, offset: usize) -> Option<Duration> {
        Some(Duration::from_nanos(self.wide(offset))).filter(|took| !took.is_zero())
    }

    fn wide(&self, offset: usize) -> u64 {
        let word = self.memory[offset..][..8].as_ptr().cast::<u64>();
        assert!(word.is_aligned());
        // SAFETY: in bounds and aligned. One volatile load, as the target may be writing the word.
        unsafe { word.read_volatile() }
    }

    fn narrow(&self, offset: usize) -> u32 {
        let bytes = self.wide(offset & !7).to_ne_bytes();
        u32::from_ne_bytes(bytes.as_chunks().0[offset % 8 / 4])
    }
}

fn map(file: &File, len: usize) -> io::Result<MmapMut> {
    file.set_len(len as u64)?;
    // SAFETY: the file is sealed against shrinking, and any bytes that the target writes are valid.
    let memory = unsafe { MmapOptions::new().len(len).map_mut(file)? };
    // Otherwise each helper that rfuzz forks would keep the memory alive.
    memory.advise(Advice::DontFork)?;
    Ok(memory)
}

fn decode_compare(entry: &[u8; COMPARE_LEN]) -> Compare {
    let [
        s0,
        s1,
        s2,
        s3,
        hit,
        kind,
        left_len,
        right_len,
        operands @ ..,
    ] = entry;
    let (left, right) = operands.split_at(MAX_OPERAND_LEN);
    let operand = |bytes: &[u8], len: u8| Operand::new(&bytes[..bytes.len().min(len.into())]);
    Compare {
        site: u32::from_ne_bytes([*s0, *s1, *s2, *s3]),
        hit: *hit,
        kind: match kind {
            0 => CompareKind::Memory,
            _ => CompareKind::Text,
        },
        left: operand(left, *left_len),
        right: operand(right, *right_len),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::batch::MAX_INPUT_LEN;

    #[test]
    fn loading_stops_at_the_first_input_that_does_not_fit() {
        let mut ring = Ring::new().unwrap();
        let bytes = vec![7; 3 * MAX_INPUT_LEN];
        let ends = [1, 2, 3].map(|count| count * MAX_INPUT_LEN as u32);
        assert_eq!(ring.load(&bytes, 0, &ends), 1);
        assert_eq!(ring.load(&bytes, ends[1], &ends[2..]), 1);
        assert_eq!(ring.load(&bytes, 0, &[0; MAX_INPUTS + 1]), MAX_INPUTS);
    }

    proptest! {
        #[test]
        fn a_report_of_noise_says_nothing(noise in prop::collection::vec(any::<u8>(), 1..200)) {
            let mut ring = Ring::new().unwrap();
            for (byte, noise) in ring.memory[..2 * RESULTS].iter_mut().zip(noise.iter().cycle()) {
                *byte = *noise;
            }
            prop_assert_eq!(ring.cursor(MAX_INPUTS), None);
            prop_assert!(ring.compares().count() <= (ORDER - RESULTS) / COMPARE_LEN);
        }
    }
}
