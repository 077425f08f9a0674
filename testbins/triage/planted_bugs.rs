//! As planted_bugs.c, with panics in the target's helpers and in the standard library.

use std::hint::black_box;
use std::io::Read;
use std::time::Duration;

#[inline(never)]
fn ensure(holds: bool) {
    assert!(holds, "a check failed");
}

#[inline(never)]
fn bail(what: &str, value: u8) -> ! {
    panic!("bad {what} {value}")
}

#[inline(never)]
fn byte_at(bytes: &[u8], index: usize) -> u8 {
    bytes[index]
}

macro_rules! bugs {
    ($data:ident: $($letter:literal $name:ident $body:block)*) => {
        $(#[inline(never)]
        fn $name($data: &[u8; 2]) {
            black_box($body);
        })*

        #[inline(always)]
        fn call_bug(data: &[u8; 2]) {
            $(if data[0] == $letter {
                $name(black_box(data));
            })*
        }
    };
}

bugs! { data:
    b'a' bad_width { ensure(data[0] != b'a') }
    b'b' bad_height { ensure(data[0] != b'b') }
    b'c' bad_magic { if data[0] == b'c' { bail("magic", data[1]) } }
    b'd' bad_version { if data[0] == b'd' { bail("version", data[1]) } }
    b'e' short_header { byte_at(black_box(b"head"), data[1].into()) }
    b'f' short_trailer { byte_at(black_box(b"tail"), data[0].into()) }
    b'g' huge_table { Vec::<u64>::with_capacity(usize::from(data[1]) << 56) }
    b'h' huge_index { Vec::<u32>::with_capacity(usize::from(data[0]) << 56) }
    b'i' early_end { black_box(Duration::ZERO) - Duration::from_secs(data[1].into()) }
    b'j' early_start { black_box(Duration::ZERO) - Duration::from_millis(data[0].into()) }
    b'k' hungry_image { vec![0u8; usize::from(data[1]) << 48] }
    b'l' hungry_text { vec![0u8; usize::from(data[0]) << 47] }
    b'm' own_unwrap { black_box(data[1].checked_add(255)).unwrap() }
    b'n' own_panic { if data[0] == b'n' { panic!("value {}", data[1]) } }
}

#[inline(never)]
fn by_call(data: &[u8; 2]) {
    call_bug(data);
    black_box(1);
}

#[inline(never)]
fn by_recursion(data: &[u8; 2], depth: usize) {
    match depth {
        0 => call_bug(data),
        _ => by_recursion(data, depth - 1),
    }
    black_box(2);
}

fn main() {
    let mut data = [0; 2];
    std::io::stdin().read_exact(&mut data).unwrap();
    match usize::from(data[1] - b'0') {
        0 => by_call(&data),
        path => by_recursion(&data, (path - 1) * 100),
    }
}
