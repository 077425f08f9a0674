//! A persistent Rust target with one gate.

use std::hint::black_box;

#[inline(never)]
fn decode(data: &[u8]) {
    black_box(data.len()); // body
    black_box(data.first());
    black_box(data.last());
}

fn main() {
    afl::fuzz!(|data: &[u8]| {
        let Some(magic) = data.first_chunk().copied().map(u32::from_le_bytes) else {
            black_box(0); // short
            return;
        };
        let expected = 0x4646_4952;
        if magic == expected {
            decode(data); // behind magic
        }
        assert!(data[0] != b'!'); // long
    });
}
