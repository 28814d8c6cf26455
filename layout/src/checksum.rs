//! The two checksums of the format.

use crc_fast::{CrcAlgorithm, Digest};

/// Of a record that begins with its magic number and its checksum.
pub(crate) const CHECKSUMMED: std::ops::RangeFrom<usize> = 16..;

/// CRC-64/NVME, for superblocks and metadata pages.
pub(crate) fn of_metadata(bytes: &[u8]) -> u64 {
    crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes)
}

/// CRC-32C of each `chunk_bytes` of the concatenated `parts`; the last chunk may be shorter.
pub(crate) fn of_chunks<'a>(parts: impl IntoIterator<Item = &'a [u8]>, chunk_bytes: usize) -> Vec<u32> {
    let mut sums = Vec::new();
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    let mut filled = 0;
    for mut part in parts {
        while !part.is_empty() {
            let (head, rest) = part.split_at(part.len().min(chunk_bytes - filled));
            digest.update(head);
            filled = (filled + head.len()) % chunk_bytes;
            if filled == 0 {
                sums.push(digest.finalize_reset() as u32);
            }
            part = rest;
        }
    }
    if filled > 0 {
        sums.push(digest.finalize() as u32);
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_algorithms_give_their_published_check_values() {
        assert_eq!(of_metadata(b"123456789"), 0xAE8B_1486_0A79_9888);
        assert_eq!(of_chunks([&b"1234"[..], b"56789123", b"456789"], 9), [0xE306_9283; 2]);
        assert_eq!(of_chunks([&b"123456789"[..]], 4096), [0xE306_9283]);
    }
}
