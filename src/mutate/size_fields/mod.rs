//! A length or offset field, and how it follows inserts and deletes.

#[cfg(test)]
mod tests;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::integer;

/// An integer in an input that counts the bytes of `start..end`. An offset has `start` 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SizeField {
    pub position: u32,
    pub width: u8,
    pub big_endian: bool,
    pub start: u32,
    pub end: u32,
}

impl SizeField {
    /// Whether an input of this length can have it.
    pub fn fits(&self, len: usize) -> bool {
        let is_inside =
            self.bytes().end <= len && self.start <= self.end && self.end as usize <= len;
        is_inside && (1..=8).contains(&self.width)
    }

    /// Where the integer itself lies.
    pub fn bytes(&self) -> Range<usize> {
        self.position as usize..self.position as usize + usize::from(self.width)
    }
}

/// A field, and the change to its value that is still to be written.
#[derive(Clone, Copy)]
pub(super) struct Tracked {
    pub field: SizeField,
    growth: i32,
}

impl Tracked {
    pub fn new(field: SizeField) -> Self {
        Self { field, growth: 0 }
    }

    /// Follows an insertion. False if it tore the field apart.
    pub fn inserted(&mut self, at: u32, len: u32) -> bool {
        let field = &mut self.field;
        // Bytes put just before a record that counts its own header are not part of it.
        let heads_record = field.start == field.position && field.start > 0;
        if at < field.start || (at == field.start && heads_record) {
            field.start += len;
            field.end += len;
        } else if at <= field.end {
            field.end += len;
            self.growth += len as i32;
        }
        if at <= field.position {
            field.position += len;
            return true;
        }
        at >= field.position + u32::from(field.width)
    }

    /// Follows a deletion. False if it took part of the field.
    pub fn deleted(&mut self, at: u32, len: u32) -> bool {
        let field = &mut self.field;
        let intact = at + len <= field.position || at >= field.position + u32::from(field.width);
        let moved = |offset: u32| offset - offset.saturating_sub(at).min(len);
        let size_before = field.end - field.start;
        (field.start, field.end) = (moved(field.start), moved(field.end));
        field.position = moved(field.position);
        self.growth -= (size_before - (field.end - field.start)) as i32;
        intact
    }

    /// Adds the growth to whatever the field holds now, so that mutations of it survive.
    pub fn repair(&mut self, input: &mut [u8]) {
        if self.growth != 0 {
            let bytes = &mut input[self.field.bytes()];
            let value = integer::read(bytes, self.field.big_endian);
            let value = value.wrapping_add_signed(self.growth.into());
            integer::write(bytes, value, self.field.big_endian);
            self.growth = 0;
        }
    }
}
