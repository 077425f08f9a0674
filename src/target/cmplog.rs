//! Reads the CmpLog segment, in the three layouts of AFL++ 4.00 to 5.03.
//!
//! The segment is a header for each of 65536 sites, then a row of operands for each. 5.03 keeps the
//! layout of 4.22, and appends an id and a predicate for each row.

use super::handshake::Protocol;
use super::program::{Mark, Program};
use crate::compare::{Compare, CompareKind, Operand};
use crate::coverage;
use crate::shared_bytes::SharedBytes;

const SITES: usize = 1 << 16;
const INTEGER_SLOTS: usize = 32;
const ROUTINE_SLOTS: usize = 16;
/// Set in the length of an operand of `strcmp` and its kin.
const TEXT_FLAG: u8 = 0x80;

/// Where 5.03 notes which site has taken each row. Earlier runtimes leave zeros there.
const SITE_IDS: usize = SITES * (FROM_4_22.header_len + FROM_4_22.row_len);
const SITE_ID_LEN: usize = 4;
const PREDICATES: usize = SITE_IDS + SITES * SITE_ID_LEN;
const PREDICATE_LEN: usize = 2;
/// A site of 5.03 can take only one of this many neighbouring rows.
const ROWS_PER_SET: usize = 4;
/// Where a routine's record of 5.03 has the `n` of `strncmp` and its kin, or else 0.
const COMPARED_LEN: usize = 71;

/// Runtimes attach the segment without checking its size, so it is sized for the largest layout.
pub const SEGMENT_LEN: usize = PREDICATES + SITES * PREDICATE_LEN;

/// Sizes and offsets are in bytes. Each pair holds the left operand's, then the right one's.
#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    header_len: usize,
    row_len: usize,
    integer_len: usize,
    integer_low: [usize; 2],
    /// The upper half of a 128-bit operand.
    integer_high: [usize; 2],
    routine_len: usize,
    routine_bytes: [usize; 2],
    routine_lens: [usize; 2],
    routine_capacity: usize,
}

const FROM_4_00: Layout = Layout {
    header_len: 8,
    row_len: 1024,
    integer_len: 32,
    integer_low: [0, 8],
    integer_high: [16, 24],
    routine_len: 64,
    routine_bytes: [0, 32],
    routine_lens: [31, 63],
    routine_capacity: 31,
};

const FROM_4_20: Layout = Layout {
    header_len: 2,
    row_len: 1344,
    integer_len: 42,
    routine_len: 66,
    routine_bytes: [0, 33],
    routine_lens: [32, 65],
    routine_capacity: 32,
    ..FROM_4_00
};

const FROM_4_22: Layout = Layout {
    header_len: 2,
    row_len: 2304,
    integer_len: 72,
    integer_low: [0, 32],
    integer_high: [8, 40],
    routine_len: 72,
    routine_bytes: [0, 32],
    routine_lens: [64, 65],
    routine_capacity: 32,
};

struct Header {
    hits: usize,
    width: usize,
    is_routine: bool,
}

/// Frees every row for a new server, whose sites have other addresses and so other ids.
pub fn forget_sites(segment: SharedBytes) {
    segment.slice(SITE_IDS..SEGMENT_LEN).clear();
}

fn has_site_id(segment: SharedBytes, site: usize) -> bool {
    let mut id = [0; SITE_ID_LEN];
    segment.read(SITE_IDS + site * SITE_ID_LEN, &mut id);
    id != [0; SITE_ID_LEN]
}

/// A full set would drop the compares of every later site for good. Other sets are left alone, so
/// that their sites keep their numbers from run to run.
fn free_full_sets(segment: SharedBytes) {
    const SET_LEN: usize = ROWS_PER_SET * SITE_ID_LEN;
    let mut ids = vec![0; PREDICATES - SITE_IDS];
    segment.read(SITE_IDS, &mut ids);
    for (start, set) in (SITE_IDS..).step_by(SET_LEN).zip(ids.chunks(SET_LEN)) {
        if !set.as_chunks().0.contains(&[0; SITE_ID_LEN]) {
            segment.slice(start..start + SET_LEN).clear();
        }
    }
}

impl Layout {
    /// No field names the layout: the greeting and the runtime's strings must tell.
    /// None for a runtime older than 4.00c.
    pub fn detect(protocol: Protocol, runtime: &Program) -> Option<&'static Self> {
        let is_newest = runtime.has(Mark::Runtime422) || runtime.has(Mark::BuiltinCompareLog);
        match protocol {
            _ if is_newest => Some(&FROM_4_22),
            Protocol::OptionBits { new_cmplog } => new_cmplog.then_some(&FROM_4_00),
            _ if runtime.has(Mark::Runtime420) => Some(&FROM_4_20),
            Protocol::Versioned => Some(&FROM_4_22),
            // A wrapper hides the runtime, which is most likely recent.
            Protocol::Plain if !runtime.has(Mark::Instrumented) => Some(&FROM_4_22),
            // It runs with no forkserver, or its map is too large to announce.
            Protocol::Plain => runtime.has(Mark::DumpsMapSize).then_some(&FROM_4_00),
        }
    }

    /// Forgets every logged compare.
    pub fn clear(&self, segment: SharedBytes) {
        segment.slice(0..SITES * self.header_len).clear();
    }

    /// Appends every logged compare, in the order of sites.
    pub fn read(&self, segment: SharedBytes, out: &mut Vec<Compare>) {
        let (mut headers, mut row) = (vec![0; SITES * self.header_len], vec![0; self.row_len]);
        segment.read(0, &mut headers);
        let (mut previous, mut has_ids) = (None, false);
        for (offset, _) in coverage::hits(&headers) {
            let site = offset as usize / self.header_len;
            if previous.replace(site) != Some(site) {
                let header = self.header(&headers[site * self.header_len..]);
                let used = (header.hits * self.integer_len.max(self.routine_len)).min(self.row_len);
                segment.read(headers.len() + site * self.row_len, &mut row[..used]);
                has_ids |= has_site_id(segment, site);
                self.read_row(site as u32, &header, &row, has_ids, out);
            }
        }
        if has_ids {
            free_full_sets(segment);
        }
    }

    fn header(&self, bytes: &[u8]) -> Header {
        let mut word = [0; 8];
        word[..self.header_len].copy_from_slice(&bytes[..self.header_len]);
        let field =
            |shift: u32, bits: u32| (u64::from_le_bytes(word) >> shift) as usize % (1 << bits);
        if self.header_len == 8 {
            return Header {
                hits: field(0, 24),
                width: field(48, 5) + 1,
                is_routine: field(53, 2) == 2,
            };
        }
        Header {
            // Six bits wrap at 64, and a header that was never hit is all zeros.
            hits: if field(0, 6) == 0 { 64 } else { field(0, 6) },
            width: field(6, 5) + 1,
            is_routine: field(11, 1) == 1,
        }
    }

    fn read_row(
        &self,
        site: u32,
        header: &Header,
        row: &[u8],
        has_ids: bool,
        out: &mut Vec<Compare>,
    ) {
        let (slots, record_len) = match header.is_routine {
            true => (ROUTINE_SLOTS, self.routine_len),
            false => (INTEGER_SLOTS, self.integer_len),
        };
        for (hit, record) in (0..).zip(row.chunks_exact(record_len).take(header.hits.min(slots))) {
            let (kind, [left, right]) = match header.is_routine {
                true => self.routine(record, has_ids),
                false => (CompareKind::Integer, self.integers(record, header.width)),
            };
            // Runtimes before 4.07c fill only half of a routine's slots.
            if !left.bytes().is_empty() || !right.bytes().is_empty() {
                out.push(Compare {
                    site,
                    hit,
                    kind,
                    left,
                    right,
                });
            }
        }
    }

    fn integers(&self, record: &[u8], width: usize) -> [Operand; 2] {
        [0, 1].map(|side| {
            let mut value = [0; 16];
            value[..8].copy_from_slice(&record[self.integer_low[side]..][..8]);
            value[8..].copy_from_slice(&record[self.integer_high[side]..][..8]);
            Operand::new(&value[..width.min(value.len())])
        })
    }

    /// Text is cut before its terminator, and operands where the routine stopped comparing.
    fn routine(&self, record: &[u8], has_ids: bool) -> (CompareKind, [Operand; 2]) {
        let capacity = match record.get(COMPARED_LEN) {
            Some(&len @ 1..) if has_ids => self.routine_capacity.min(len.into()),
            _ => self.routine_capacity,
        };
        let is_text = record[self.routine_lens[0]] & TEXT_FLAG != 0;
        let operands = [0, 1].map(|side| {
            let len = usize::from(record[self.routine_lens[side]] & !TEXT_FLAG);
            let bytes = &record[self.routine_bytes[side]..][..len.min(capacity)];
            let end = memchr::memchr(0, bytes).filter(|_| is_text);
            Operand::new(&bytes[..end.unwrap_or(bytes.len())])
        });
        (
            if is_text {
                CompareKind::Text
            } else {
                CompareKind::Memory
            },
            operands,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Logs `strncmp("abcdef", "uvwxyz", 3)` in a row.
    fn log_strncmp(segment: SharedBytes, site: usize) {
        segment.write(site * 2, &(1u16 | 1 << 11).to_le_bytes());
        let record = SITES * 2 + site * FROM_4_22.row_len;
        segment.write(record, b"abcdef");
        segment.write(record + 32, b"uvwxyz");
        segment.write(record + 64, &[TEXT_FLAG | 7; 2]);
        segment.write(record + COMPARED_LEN, &[3]);
    }

    #[test]
    fn the_segment_ends_where_that_of_5_03_does() {
        assert_eq!(
            [SITE_IDS, PREDICATES, SEGMENT_LEN],
            [151_126_016, 151_388_160, 151_519_232]
        );
    }

    #[test]
    fn a_log_of_5_03_is_cut_to_the_compared_length_and_its_full_sets_are_freed() {
        let mut bytes = vec![0; SEGMENT_LEN];
        let segment = SharedBytes::from(bytes.as_mut_slice());
        let wanted = || {
            let mut log = Vec::new();
            FROM_4_22.read(segment, &mut log);
            log[0].right.bytes().to_vec()
        };
        log_strncmp(segment, 4);
        assert_eq!(wanted(), b"uvwxyz");

        segment.write(SITE_IDS, &[1; 7 * SITE_ID_LEN]);
        assert_eq!(wanted(), b"uvw");
        let taken = || Vec::from_iter((0..8).filter(|&site| has_site_id(segment, site)));
        assert_eq!(taken(), [4, 5, 6]);
        forget_sites(segment);
        assert_eq!(taken(), [0; 0]);
    }
}
