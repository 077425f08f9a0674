//! A `cargo afl` target that panics at the same inputs as `planted.h`.

fn main() {
    afl::fuzz!(|data: &[u8]| {
        if let [first, second, ..] = *data
            && std::hint::black_box(first) >> 4 == b'F' >> 4
        {
            assert!(
                std::hint::black_box(second) >> 4 != b'U' >> 4,
                "the planted fault"
            );
        }
    });
}
