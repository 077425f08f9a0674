//! The memory shared with the library in the target, laid out as `abi` says.
//!
//! The target can write anything here at any time, so every value read is checked.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::NonNull;
use std::time::Duration;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::abi::{
    LoggedCompare, OPERAND_BYTES, RING_INPUT_BYTES, RING_INPUTS, RING_MAGIC, RING_PATH_BYTES,
    RING_REGIONS, RING_RESULT_BYTES, RingLayout, SlotRegion,
};
use super::record::RunRecord;
use crate::compare::{Compare, CompareKind, Operand};
use crate::feedback::{MAX_FEEDBACKS, MapLayout};
use crate::shared_bytes::SharedBytes;
use crate::target::confinement::MAX_OUTPUTS_BYTES;

macro_rules! offset {
    ($($field:ident).+) => { offset_of!(RingLayout, $($field).+) };
}

/// What the target maps, besides copies of the virgin map and the records.
pub const FIXED_LEN: usize = offset!(virgin);

/// The library's 32-bit fields.
#[derive(Clone, Copy)]
#[repr(usize)]
pub enum ReportField {
    Hooked = offset!(report.hooked),
    Refusal = offset!(report.refusal),
    Unrun = offset!(report.unrun),
    Busy = offset!(report.busy),
    Parked = offset!(report.parked),
    EndedBy = offset!(report.ended_by),
    Leaked = offset!(report.leaked),
    Retreat = offset!(report.retreat),
    Unpatched = offset!(report.unpatched),
}

/// rfuzz's.
#[derive(Clone, Copy)]
#[repr(usize)]
pub enum OrderField {
    Server = offset!(order.server),
    Mode = offset!(order.mode),
    Channel = offset!(order.channel),
    PreludeSteps = offset!(order.prelude_steps),
    LeakCheckPercent = offset!(order.leak_check_percent),
    Count = offset!(order.count),
    Wants = offset!(order.wants),
    StackFill = offset!(order.stack_fill),
}

pub struct Ring {
    file: File,
    mapping: MmapRaw,
    records_offset: usize,
    /// A copy of what the library last wrote there.
    results: Vec<u8>,
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"rfuzz-ring", flags)?);
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
        let ring = Self {
            mapping: map(&file, FIXED_LEN)?,
            file,
            records_offset: FIXED_LEN,
            results: Vec::new(),
        };
        ring.bytes().store_u32(offset!(order.magic), RING_MAGIC);
        Ok(ring)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Describes the map's regions, and makes room for what runs have reached in them.
    pub fn set_layout(&mut self, layout: &MapLayout) -> io::Result<()> {
        const { assert!(MAX_FEEDBACKS.len() <= RING_REGIONS) };
        self.records_offset = FIXED_LEN + layout.trace_len();
        let len = self.records_offset + size_of::<u64>() * layout.slots();
        self.mapping = map(&self.file, len)?;
        let set = |offset, value: usize| self.bytes().store_u32(offset, value as u32);
        set(offset!(order.ring_bytes), len);
        set(offset!(order.map_length), layout.trace_len());
        set(offset!(order.region_count), layout.maxima.len());
        for (index, &(offset, feedback)) in layout.maxima.iter().enumerate() {
            let region = offset!(order.regions) + index * size_of::<SlotRegion>();
            set(region + offset_of!(SlotRegion, offset), offset);
            set(region + offset_of!(SlotRegion, slots), feedback.slots);
            set(
                region + offset_of!(SlotRegion, slot_bytes),
                feedback.slot_bytes,
            );
        }
        Ok(())
    }

    pub fn set_input_file(&mut self, path: &Path, inode: u64) -> io::Result<()> {
        let name = path.as_os_str().as_bytes();
        if name.len() >= RING_PATH_BYTES {
            return Err(io::ErrorKind::InvalidFilename.into());
        }
        self.bytes().write(offset!(input_path), name);
        self.bytes()
            .write(offset!(order.input_inode), &inode.to_ne_bytes());
        Ok(())
    }

    /// A list that is too long is left out: its runs are made one by one.
    pub fn set_outputs(&mut self, paths: &[u8]) {
        const { assert!(MAX_OUTPUTS_BYTES == RING_PATH_BYTES) };
        if paths.len() <= MAX_OUTPUTS_BYTES {
            self.bytes().write(offset!(outputs), paths);
        }
    }

    pub fn set(&mut self, field: OrderField, value: u32) {
        self.bytes().store_u32(field as usize, value);
    }

    pub fn add_crash_code(&mut self, code: u8) {
        self.bytes()
            .write(offset!(order.is_crash_code) + usize::from(code), &[1]);
    }

    pub fn set_virgin(&mut self, virgin: &[u8]) {
        self.bytes().write(offset!(virgin), virgin);
    }

    pub fn set_records(&mut self, records: &[u64]) {
        let bytes = Vec::from_iter(records.iter().flat_map(|record| record.to_ne_bytes()));
        self.bytes().write(self.records_offset, &bytes);
    }

    /// Loads the inputs of `bytes` that start at `start` and end at `ends`. Returns how many fit.
    pub fn load(&mut self, bytes: &[u8], start: u32, ends: &[u32]) -> usize {
        let (ring, ends) = (self.bytes(), &ends[..ends.len().min(RING_INPUTS)]);
        let count = ends.partition_point(|end| (end - start) as usize <= RING_INPUT_BYTES);
        for (index, end) in ends[..count].iter().enumerate() {
            ring.store_u32(
                offset!(bounds) + size_of::<u32>() * (index + 1),
                end - start,
            );
        }
        let end = ends[..count].last().unwrap_or(&start);
        ring.write(offset!(inputs), &bytes[start as usize..*end as usize]);
        count
    }

    pub fn clear_report(&mut self) {
        let end = offset!(report.cost_nanoseconds) + size_of::<u64>();
        self.bytes().slice(0..end).clear();
        let first = u64::from(RING_MAGIC) << 32;
        self.bytes()
            .write(offset!(report.cursor), &first.to_ne_bytes());
    }

    /// The field's value, if the library has set it.
    pub fn report(&self, field: ReportField) -> Option<u32> {
        const MAX_VALUE: u32 = 0xffff;
        let value = self
            .bytes()
            .load_u32(field as usize)
            .wrapping_sub(RING_MAGIC);
        (value <= MAX_VALUE).then_some(value)
    }

    /// Which of `count` inputs is running or ran last. None if the target has overwritten that.
    pub fn cursor(&self, count: usize) -> Option<usize> {
        let word = self.bytes().load_u64(offset!(report.cursor));
        let (cursor, check) = (word as u32, (word >> 32) as u32);
        Some(cursor as usize).filter(|&at| at < count && check == cursor.wrapping_add(RING_MAGIC))
    }

    pub fn duration(&self) -> Option<Duration> {
        self.time(offset!(report.nanoseconds))
    }

    pub fn crash_site(&self) -> Option<u32> {
        Some(self.bytes().load_u32(offset!(report.crash_site))).filter(|&site| site != 0)
    }

    pub fn stack_bytes(&self) -> u32 {
        self.bytes().load_u32(offset!(report.stack_bytes))
    }

    /// Set in the batch run in which a child takes its snapshot.
    pub fn prelude_duration(&self) -> Option<Duration> {
        self.time(offset!(report.prelude_nanoseconds))
    }

    /// What running and undoing the last input took, if the batch run got that far.
    pub fn cost(&self) -> Option<Duration> {
        self.time(offset!(report.cost_nanoseconds))
    }

    /// Copies what the library has written for [`Self::records`] or [`Self::compares`].
    pub fn collect_results(&mut self) {
        let len = self.bytes().load_u32(offset!(report.result_bytes)) as usize;
        let mut results = std::mem::take(&mut self.results);
        results.resize(len.min(RING_RESULT_BYTES), 0);
        self.bytes().read(offset!(results), &mut results);
        self.results = results;
    }

    pub fn records(&self) -> impl Iterator<Item = RunRecord<'_>> {
        RunRecord::all(&self.results)
    }

    pub fn compares(&self) -> impl Iterator<Item = Compare> {
        self.results.as_chunks().0.iter().map(decode_compare)
    }

    fn time(&self, offset: usize) -> Option<Duration> {
        Some(Duration::from_nanos(self.bytes().load_u64(offset))).filter(|took| !took.is_zero())
    }

    fn bytes(&self) -> SharedBytes<'_> {
        // SAFETY: a mapping is never at address 0, the file is sealed against shrinking, and the
        // bytes are reached only so.
        unsafe {
            SharedBytes::new(
                NonNull::new_unchecked(self.mapping.as_mut_ptr()),
                self.mapping.len(),
            )
        }
    }
}

fn map(file: &File, len: usize) -> io::Result<MmapRaw> {
    file.set_len(len as u64)?;
    let mapping = MmapOptions::new().len(len).map_raw(file)?;
    // Otherwise each helper that rfuzz forks would keep the memory alive.
    mapping.advise(Advice::DontFork)?;
    Ok(mapping)
}

fn decode_compare(bytes: &[u8; size_of::<LoggedCompare>()]) -> Compare {
    // SAFETY: it is all integers, with no padding.
    let logged: LoggedCompare = unsafe { std::mem::transmute(*bytes) };
    let [left, right] = [0, 1].map(|side| {
        Operand::new(&logged.operands[side][..OPERAND_BYTES.min(logged.lengths[side].into())])
    });
    Compare {
        site: logged.site,
        hit: logged.hit,
        kind: match logged.is_text {
            0 => CompareKind::Memory,
            _ => CompareKind::Text,
        },
        left,
        right,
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
        assert_eq!(ring.load(&bytes, 0, &[0; RING_INPUTS + 1]), RING_INPUTS);
    }

    proptest! {
        #[test]
        fn a_report_of_noise_says_nothing(noise in prop::collection::vec(any::<u8>(), 1..200)) {
            let mut ring = Ring::new().unwrap();
            let noise = Vec::from_iter(noise.into_iter().cycle().take(2 * offset!(results)));
            ring.bytes().write(0, &noise);
            ring.collect_results();
            prop_assert_eq!(ring.cursor(RING_INPUTS), None);
            prop_assert!(ring.compares().count() <= RING_RESULT_BYTES / size_of::<LoggedCompare>());
        }
    }
}
