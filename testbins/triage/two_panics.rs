//! Panics in one of two places. One message quotes the input, markup and escape codes included.

use std::io::Read;

fn main() {
    let mut data = Vec::new();
    std::io::stdin().read_to_end(&mut data).unwrap();
    if data.starts_with(b"<") {
        panic!("bad tag {}", String::from_utf8_lossy(&data)); // fault: bad_tag
    }
    std::hint::black_box([0; 4][data.len()]); // fault: bad_index
}
