//! What a cache held when it last wrote that down. It may be out of date, so it only says where to look.

use std::borrow::Cow;

use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::source::Source;
use crate::checksum::{self, CHECKSUMMED};
use crate::units::Ino;

const MAGIC: [u8; 8] = *b"TACTCAT\x01";
const MAX_ENTRY_BLOCKS: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Summary {
    /// Rises with each catalogue.
    pub number: u64,
    /// Of the mount that wrote it, or of the last writable one before.
    pub lineage: u64,
    /// Of the pool as it was closed; 0 if it was still open.
    pub closed_generation: u64,
    /// See [`Source::toggle_mark`].
    pub salt: u64,
    /// The files before this one have been stocked.
    pub next_ino: u64,
    pub written_bytes: u64,
    /// What may still be written before the daily limit holds it back.
    pub credit_bytes: u64,
    pub has_all_pages: bool,
}

/// Adjoining blocks of the cache that are meant for adjoining blocks of one source.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Entry<'a> {
    pub source: Source,
    pub first_block: u64,
    pub at: u64,
    pub blocks: u32,
    pub rank: u32,
    /// Higher for what was used later.
    pub used: u64,
    /// A bit for each block that is there.
    pub filled: Cow<'a, [u64]>,
}

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct SummaryRecord {
    magic: [u8; 8],
    checksum: U64,
    cache: [u8; 16],
    bytes: U64,
    fields: [U64; 8],
}

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct EntryRecord {
    fields: [U64; 6],
    blocks: U32,
    rank: U32,
}

impl Entry<'_> {
    pub fn encoded_bytes(blocks: u64) -> u64 {
        size_of::<EntryRecord>() as u64 + 8 * blocks.div_ceil(64)
    }

    fn take_from(bytes: &mut &[u8]) -> Option<Self> {
        let (record, rest) = EntryRecord::ref_from_prefix(bytes).ok()?;
        let ([ino, generation, base, first_block, at, used], blocks) =
            (record.fields.map(U64::get), record.blocks.get());
        let (filled, rest) = <[U64]>::ref_from_prefix_with_elems(rest, blocks.div_ceil(64) as usize).ok()?;
        *bytes = rest;
        let (source, filled) =
            (Source { ino: Ino(ino), generation, base }, filled.iter().map(|word| word.get()).collect());
        let is_sound = (1..=MAX_ENTRY_BLOCKS).contains(&blocks) && first_block.max(at) < 1 << 51;
        is_sound.then_some(Self { source, first_block, at, blocks, rank: record.rank.get(), used, filled })
    }
}

impl Summary {
    pub const ENCODED_BYTES: u64 = size_of::<SummaryRecord>() as u64;

    pub fn encode<'a>(&self, cache: Uuid, entries: impl Iterator<Item = Entry<'a>>) -> Vec<u8> {
        let mut bytes = vec![0; size_of::<SummaryRecord>()];
        for Entry { source, first_block, at, blocks, rank, used, filled } in entries {
            let fields = [source.ino.0, source.generation, source.base, first_block, at, used].map(U64::new);
            bytes.extend(EntryRecord { fields, blocks: blocks.into(), rank: rank.into() }.as_bytes());
            bytes.extend(filled.iter().flat_map(|word| word.to_le_bytes()));
        }
        let Self { number, lineage, closed_generation, salt, next_ino, written_bytes, credit_bytes, .. } = *self;
        let flags = self.has_all_pages.into();
        let record = SummaryRecord {
            magic: MAGIC,
            checksum: U64::ZERO,
            cache: cache.into_bytes(),
            bytes: (bytes.len() as u64).into(),
            fields: [number, lineage, closed_generation, salt, next_ino, written_bytes, credit_bytes, flags]
                .map(U64::new),
        };
        bytes[..size_of::<SummaryRecord>()].copy_from_slice(record.as_bytes());
        let sum = checksum::of_metadata(&bytes[CHECKSUMMED]);
        bytes[8..16].copy_from_slice(&sum.to_le_bytes());
        bytes
    }

    /// The number and the length that the first block of a catalogue claims.
    pub fn peek(cache: Uuid, first_block: &[u8]) -> Option<(u64, u64)> {
        let (record, _) = SummaryRecord::ref_from_prefix(first_block).ok()?;
        (record.magic == MAGIC && record.cache == cache.into_bytes())
            .then(|| (record.fields[0].get(), record.bytes.get()))
    }

    /// `bytes` may go on beyond its end.
    pub fn decode(cache: Uuid, bytes: &[u8]) -> Option<(Self, impl Iterator<Item = Entry<'static>>)> {
        let bytes = bytes.get(..usize::try_from(Self::peek(cache, bytes)?.1).ok()?)?;
        let (record, mut rest) = SummaryRecord::ref_from_prefix(bytes).ok()?;
        let [number, lineage, closed_generation, salt, next_ino, written_bytes, credit_bytes, flags] =
            record.fields.map(U64::get);
        let has_all_pages = flags & 1 == 1;
        let summary =
            Self { number, lineage, closed_generation, salt, next_ino, written_bytes, credit_bytes, has_all_pages };
        let is_sound = record.checksum.get() == checksum::of_metadata(&bytes[CHECKSUMMED]) && number < 1 << 62;
        is_sound.then(|| (summary, std::iter::from_fn(move || Entry::take_from(&mut rest))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_catalogue_comes_back_whole_or_not_at_all() {
        let summary = Summary { number: 3, salt: 7, has_all_pages: true, ..Summary::default() };
        let source = Source { ino: Ino(2), generation: 4, base: 6 };
        let entry = Entry { source, first_block: 8, at: 9, blocks: 65, rank: 1, used: 5, filled: vec![!0, 1].into() };
        let mut bytes = summary.encode(Uuid::max(), [entry.clone(), entry.clone()].into_iter());
        assert_eq!(bytes.len() as u64, Summary::ENCODED_BYTES + 2 * Entry::encoded_bytes(65));
        let (found, entries) = Summary::decode(Uuid::max(), &bytes).unwrap();
        assert_eq!((found, entries.collect()), (summary, vec![entry; 2]));
        assert!(Summary::decode(Uuid::nil(), &bytes).is_none());
        for at in 0..bytes.len() {
            bytes[at] ^= 16;
            assert!(
                Summary::decode(Uuid::max(), &bytes).is_none() && Summary::decode(Uuid::max(), &bytes[..at]).is_none()
            );
            bytes[at] ^= 16;
        }
    }
}
