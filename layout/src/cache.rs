//! What lies on a cache device: a header, two places for its catalogue, and copies of blocks that the disks have.

mod catalogue;

use std::io::{self, IoSlice};
use std::ops::Range;

use twox_hash::XxHash3_128;
use uuid::Uuid;
use zerocopy::little_endian::{F32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub use self::catalogue::{Entry, Summary};
use crate::buffer::Buffer;
use crate::calibration::Calibration;
use crate::checksum;
use crate::device::Device;
use crate::extent::Extent;
use crate::pool::MIN_DISK_BYTES;
use crate::range_map::Span;
use crate::units::{BLOCK, DiskId, Ino, MIB};

pub const MAGIC: [u8; 8] = *b"TACTSSD\x01";
const CHECKSUMMED: std::ops::RangeFrom<usize> = 16..;
/// A small cache is mostly a file on a larger SSD, and the smallest SSDs are rated for about this much a day.
const LEAST_DAILY_BYTES: u64 = 32 << 30;

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub pool: Uuid,
    pub uuid: Uuid,
    pub blocks: u64,
    /// How much may be written to it in a day, on average.
    pub daily_bytes: u64,
    pub calibration: Calibration,
}

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Record {
    magic: [u8; 8],
    checksum: U64,
    pool: [u8; 16],
    uuid: [u8; 16],
    blocks: U64,
    daily_bytes: U64,
    overhead_s: F32,
    bytes_per_s: F32,
}

impl Header {
    /// Consumer SSDs are rated for about a third of their size a day.
    pub fn new(pool: Uuid, size_bytes: u64, daily_bytes: Option<u64>, measured: &Calibration) -> Self {
        let daily_bytes = daily_bytes.unwrap_or((size_bytes / 3).max(LEAST_DAILY_BYTES));
        let position_s = measured.overhead_s + measured.seek_s[0] + measured.rotation_s;
        let calibration = Calibration::flat(position_s, measured.bytes_per_s.into_iter().fold(f32::MAX, f32::min));
        Self { pool, uuid: Uuid::new_v4(), blocks: size_bytes / BLOCK, daily_bytes, calibration }
    }

    pub fn write(&self, device: &dyn Device) -> io::Result<()> {
        let mut record = Record {
            magic: MAGIC,
            checksum: U64::ZERO,
            pool: self.pool.into_bytes(),
            uuid: self.uuid.into_bytes(),
            blocks: self.blocks.into(),
            daily_bytes: self.daily_bytes.into(),
            overhead_s: self.calibration.overhead_s.into(),
            bytes_per_s: self.calibration.bytes_per_s[0].into(),
        };
        record.checksum = checksum::of_metadata(&record.as_bytes()[CHECKSUMMED]).into();
        device.write_at(0, &[IoSlice::new(&Buffer::copy_of(record.as_bytes()))])?;
        device.flush()
    }

    /// `None` unless `device` is a cache, and has all of its size.
    pub fn read(device: &dyn Device) -> Option<Self> {
        let mut block = Buffer::for_overwrite(BLOCK);
        device.read_at(0, &mut block).ok()?;
        Self::decode(&block).filter(|header| header.blocks <= device.size_bytes() / BLOCK)
    }

    pub fn decode(block: &[u8]) -> Option<Self> {
        let (record, _) = Record::ref_from_prefix(block).ok()?;
        let header = Self {
            pool: Uuid::from_bytes(record.pool),
            uuid: Uuid::from_bytes(record.uuid),
            blocks: record.blocks.get(),
            daily_bytes: record.daily_bytes.get(),
            calibration: Calibration::flat(record.overhead_s.get(), record.bytes_per_s.get()),
        };
        let is_sound = record.magic == MAGIC
            && record.checksum.get() == checksum::of_metadata(&record.as_bytes()[CHECKSUMMED])
            && (MIN_DISK_BYTES / BLOCK..1 << 44).contains(&header.blocks)
            && header.calibration.is_sound();
        is_sound.then_some(header)
    }

    pub fn catalogue_blocks(&self) -> u64 {
        (self.blocks / 256).min(64 * MIB / BLOCK)
    }

    /// Where the catalogue with this number begins. They take turns, so that a torn one leaves the one before.
    pub fn catalogue_at(&self, number: u64) -> u64 {
        1 + number % 2 * self.catalogue_blocks()
    }

    pub fn data_blocks(&self) -> Range<u64> {
        1 + 2 * self.catalogue_blocks()..self.blocks
    }
}

/// Names blocks whose contents never change: a file's as one commit left them, counted from the start of the file.
/// Inode 0 stands for the metadata pages of the disk `base`, which are known by their addresses.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Source {
    pub ino: Ino,
    pub generation: u64,
    /// Tells apart the extents that store more than they map, and so may disagree with a neighbour on a block.
    pub base: u64,
}

/// The blocks of its file that an extent at `offset` stores.
pub fn stored_blocks(offset: u64, extent: &Extent) -> Range<u64> {
    let first = offset.saturating_sub(extent.skipped_bytes()) / BLOCK;
    first..first + extent.stored().next().map_or(0, |run| run.blocks)
}

impl Source {
    pub const PAGES: Ino = Ino(0);

    pub fn of_pages(disk: DiskId) -> Self {
        Self { ino: Self::PAGES, generation: 0, base: disk.0.into() }
    }

    /// Of a whole extent as its file's map has it, at `offset`.
    pub fn of(ino: Ino, offset: u64, extent: &Extent) -> Self {
        let blocks = stored_blocks(offset, extent);
        let is_cut = blocks != (offset / BLOCK..(offset + extent.span()).div_ceil(BLOCK));
        let address = extent.stored().next().filter(|_| is_cut).map(|run| run.start.pack());
        let base = address.map_or(0, |address| address.wrapping_sub(blocks.start) | 1 << 63);
        Self { ino, generation: extent.generation(), base }
    }

    /// Marks data as this source's from `first_block` on, or takes the mark off again. Whatever else a place in the cache
    /// may hold then fails the extent's checksums, even if it has the same CRC, as all blocks do that end with their own.
    pub fn toggle_mark(self, salt: u64, first_block: u64, data: &mut [u8]) {
        for (number, block) in (first_block..).zip(data.as_chunks_mut::<{ BLOCK as usize }>().0) {
            let name = [salt, self.ino.0, self.generation, self.base, number].map(U64::new);
            let mark = XxHash3_128::oneshot(name.as_bytes()).to_le_bytes();
            block.iter_mut().zip(mark).for_each(|(byte, mark)| *byte ^= mark);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDisk;
    use crate::units::Address;

    #[test]
    fn a_header_is_known_again_unless_a_bit_has_flipped_or_the_device_has_shrunk() {
        let header = |bytes| Header::new(Uuid::max(), bytes, None, &Calibration::flat(1e-4, 5e8));
        let (disk, own) = (MemoryDisk::new(MIN_DISK_BYTES), header(MIN_DISK_BYTES));
        own.write(&disk).unwrap();
        assert_eq!(Header::read(&disk), Some(own));
        for at in 0..size_of::<Record>() as u64 {
            disk.flip_bit(at);
            assert_eq!(Header::read(&disk), None);
            disk.flip_bit(at);
        }
        header(2 * MIN_DISK_BYTES).write(&disk).unwrap();
        assert_eq!(Header::read(&disk), None);
    }

    #[test]
    fn another_block_with_the_same_checksum_does_not_pass_for_the_one_that_is_wanted() {
        let self_checked = |filling: u8| {
            let mut block = vec![filling; BLOCK as usize - 4];
            block.extend(checksum::of_chunks([&block[..]], BLOCK as usize)[0].to_le_bytes());
            block
        };
        let (wanted, mut other) = (self_checked(1), self_checked(2));
        let extent = Extent::new(&[Address { disk: DiskId(0), block: 0 }], &[Buffer::copy_of(&wanted).into()]);
        assert!(extent.damage(&other).is_empty());
        for generation in [1, 2] {
            Source { ino: Ino(5), generation, base: 0 }.toggle_mark(9, 0, &mut other);
        }
        assert!(!extent.damage(&other).is_empty());
    }
}
