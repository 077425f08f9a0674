//! Memory that another process may write at any moment.
//!
//! Rust takes the bytes behind a reference to stand still, so no reference to these is ever made.
//! They are only copied in and out.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{Ordering, compiler_fence};

/// The widest load that every processor of the architecture has.
#[cfg(target_arch = "x86_64")]
type Lane = std::arch::x86_64::__m128i;
#[cfg(not(target_arch = "x86_64"))]
type Lane = u128;

/// Each method panics on a place that is out of bounds.
#[derive(Clone, Copy)]
pub struct SharedBytes<'a> {
    start: NonNull<u8>,
    len: usize,
    mapping: PhantomData<&'a ()>,
}

impl SharedBytes<'_> {
    /// # Safety
    ///
    /// The bytes must stay mapped and writable for the chosen lifetime, with no reference to them.
    pub unsafe fn new(start: NonNull<u8>, len: usize) -> Self {
        Self {
            start,
            len,
            mapping: PhantomData,
        }
    }

    pub fn len(self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn slice(self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: a part of the same bytes.
        unsafe { Self::new(self.start.add(range.start), range.len()) }
    }

    #[inline]
    pub fn read(self, offset: usize, copy: &mut [u8]) {
        let from = self.slice(offset..offset + copy.len()).start.as_ptr();
        // SAFETY: in bounds, and no reference such as `copy` points at these bytes.
        unsafe { from.copy_to_nonoverlapping(copy.as_mut_ptr(), copy.len()) };
        // So that what is checked in the copy is not fetched from the original again.
        compiler_fence(Ordering::SeqCst);
    }

    #[inline]
    pub fn write(self, offset: usize, bytes: &[u8]) {
        let to = self.slice(offset..offset + bytes.len()).start.as_ptr();
        // SAFETY: as in `read`.
        unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    #[inline(always)]
    pub fn clear(self) {
        // SAFETY: exactly these bytes.
        unsafe { self.start.write_bytes(0, self.len) };
    }

    /// In one load, so that it is never half of one write and half of another.
    #[inline]
    pub fn load_u64(self, offset: usize) -> u64 {
        // SAFETY: any bytes are a valid integer.
        unsafe { self.place::<u64>(offset).read_volatile() }
    }

    #[inline]
    pub fn load_u32(self, offset: usize) -> u32 {
        // SAFETY: any bytes are a valid integer.
        unsafe { self.place::<u32>(offset).read_volatile() }
    }

    #[inline]
    pub fn store_u32(self, offset: usize, value: u32) {
        // SAFETY: the place is in bounds and aligned.
        unsafe { self.place::<u32>(offset).write_volatile(value) };
    }

    /// The 64 bytes with this number.
    #[inline(always)]
    pub fn block(self, index: usize) -> [u8; 64] {
        let lanes = self.place::<[Lane; 4]>(index * 64).cast::<Lane>();
        // SAFETY: there are four lanes, and any bytes are valid as either type.
        unsafe {
            let lane = |number| lanes.add(number).read_volatile();
            std::mem::transmute([lane(0), lane(1), lane(2), lane(3)])
        }
    }

    /// In bounds and aligned.
    #[inline(always)]
    fn place<T>(self, offset: usize) -> NonNull<T> {
        let place = self.slice(offset..offset + size_of::<T>()).start.cast();
        assert!(place.is_aligned());
        place
    }
}

#[cfg(test)]
impl<'a> From<&'a mut [u8]> for SharedBytes<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        let len = bytes.len();
        // SAFETY: the only reference is given up for as long as this lives.
        unsafe { Self::new(NonNull::from(bytes).cast(), len) }
    }
}
