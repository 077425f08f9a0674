//! A `cargo afl` target whose two panics are both raised inside the standard library.

use std::hint::black_box;
use std::time::Duration;

fn main() {
    afl::fuzz!(|data: &[u8]| {
        if let [b'c', size, ..] = *data {
            black_box(Vec::<u64>::with_capacity(usize::from(size) << 56)); // fault: capacity
        }
        if let [b'd', seconds, ..] = *data {
            black_box(Duration::ZERO - Duration::from_secs(seconds.into())); // fault: duration
        }
    });
}
