//! Integers as they lie in an input, and AFL's constants for changing them.

/// The largest amount added or subtracted.
pub const MAX_DELTA: u64 = 35;

/// Values at which programs tend to go wrong: 9 of one byte, 10 of two and 8 of four.
#[rustfmt::skip]
const INTERESTING: [i32; 27] = [
    -128, -1, 0, 1, 16, 32, 64, 100, 127,
    -32768, -129, 128, 255, 256, 512, 1000, 1024, 4096, 32767,
    i32::MIN, -100_663_046, -32769, 32768, 65535, 65536, 100_663_045, i32::MAX,
];

/// The interesting values that fit in `width` bytes.
#[inline]
pub fn interesting(width: usize) -> &'static [i32] {
    match width {
        1 => &INTERESTING[..9],
        2 => &INTERESTING[..19],
        _ => &INTERESTING,
    }
}

/// All ones in the low `width` bytes, for a width of 1 to 8.
#[inline]
pub fn mask(width: usize) -> u64 {
    u64::MAX >> (64 - 8 * width)
}

/// The low `width` bytes of `value` in the other order.
#[inline]
pub fn swap(value: u64, width: usize) -> u64 {
    value.swap_bytes() >> (64 - 8 * width)
}

/// The integer in `field`, which is 1 to 8 bytes long.
#[inline]
pub fn read(field: &[u8], big_endian: bool) -> u64 {
    let mut bytes = [0; 8];
    bytes[..field.len()].copy_from_slice(field);
    reorder(u64::from_le_bytes(bytes), field.len(), big_endian)
}

/// Stores as much of `value` as fits in `field`, which is 1 to 8 bytes long.
#[inline]
pub fn write(field: &mut [u8], value: u64, big_endian: bool) {
    let bytes = reorder(value, field.len(), big_endian).to_le_bytes();
    field.copy_from_slice(&bytes[..field.len()]);
}

/// Converts between little-endian and the given order, either way.
#[inline]
pub fn reorder(value: u64, width: usize, big_endian: bool) -> u64 {
    if big_endian {
        swap(value, width)
    } else {
        value
    }
}

/// The low `width` bytes of `value`, read as a signed number.
#[inline]
pub fn signed(value: u64, width: usize) -> i64 {
    let unused = 64 - 8 * width;
    (value << unused) as i64 >> unused
}

/// Whether a `width`-byte value can have been widened from `narrow` bytes, with zeros or its sign.
#[inline]
pub fn fits(value: u64, width: usize, narrow: usize) -> bool {
    value & mask(narrow) == value || signed(value, narrow) == signed(value, width)
}

/// The fewest bytes, of 1, 2, 4 and 8, from which a `width`-byte value can have been widened.
pub fn narrowest(value: u64, width: usize) -> usize {
    let is_enough = |&narrow: &usize| narrow < width && fits(value, width, narrow);
    [1, 2, 4].into_iter().find(is_enough).unwrap_or(width)
}
