//! The headers and fields of boxes.

use crate::input::{Halt, Input, big_endian};

/// The most table bytes held at once. Even with a chunk for each frame, three hours at 60 frames a second take 8 MiB.
pub const INDEX_BYTES_MAX: u64 = 64 << 20;
/// All the fields that are needed from a box other than a table lie within this many bytes.
const FIELD_BYTES_MAX: u64 = 64;

/// The big-endian field of `length` bytes at `start`; zero if the box is too short for it.
pub fn field(body: &[u8], start: usize, length: usize) -> u64 {
    body.get(start..start + length).map_or(0, big_endian)
}

/// The length of the time fields of a box, which its version decides.
pub fn time_length(body: &[u8]) -> usize {
    if field(body, 0, 1) == 1 { 8 } else { 4 }
}

pub struct Header<'a> {
    pub name: &'a [u8],
    pub length: usize,
    /// `None` if the box runs to the end of the file, or its writer has yet to fill the size in.
    pub body_size: Option<u64>,
}

impl<'a> Header<'a> {
    pub fn read(input: Input<'a>) -> Result<Self, Halt> {
        let (size, name) = input.slice(0, 8)?.split_at(4);
        let (size, length) = match big_endian(size) {
            1 => (big_endian(input.slice(8, 8)?), 16),
            size => (size, 8),
        };
        Ok(Self { name, length, body_size: size.checked_sub(length as u64) })
    }

    pub fn box_length(&self) -> Option<u64> {
        self.body_size.map(|size| size + self.length as u64)
    }

    pub fn fields(&self, input: Input<'a>) -> Result<&'a [u8], Halt> {
        input.slice(self.length, self.body_size.unwrap_or(0).min(FIELD_BYTES_MAX) as usize)
    }
}
