//! What every device checks of a request.

use std::io::{self, IoSlice};

pub(super) const ALIGNMENT: usize = 4096;

pub(super) fn total_bytes(parts: &[IoSlice<'_>]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

pub(super) fn check_range(offset: u64, bytes: usize, size_bytes: u64) -> io::Result<()> {
    if offset.checked_add(bytes as u64).is_some_and(|end| end <= size_bytes) {
        return Ok(());
    }
    let message = format!("{bytes} bytes at offset {offset} lie beyond the disk's {size_bytes}");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

#[cfg(test)]
pub(super) fn aligned(bytes: usize, fill: u8) -> memmap2::MmapMut {
    let mut buffer = memmap2::MmapMut::map_anon(bytes).unwrap();
    buffer.fill(fill);
    buffer
}
