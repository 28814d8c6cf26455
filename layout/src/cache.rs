//! What lies on a cache device: a header, two places for its catalogue, and copies of blocks that the disks have.

mod catalogue;
mod source;

use std::io::{self, IoSlice};
use std::ops::Range;

use uuid::Uuid;
use zerocopy::little_endian::{F32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub use self::catalogue::{Entry, Summary};
pub use self::source::{Source, stored_blocks};
use crate::buffer::Buffer;
use crate::calibration::Calibration;
use crate::checksum::{self, CHECKSUMMED};
use crate::device::Device;
use crate::pool::MIN_DISK_BYTES;
use crate::units::{BLOCK, MIB};

pub const MAGIC: [u8; 8] = *b"TACTSSD\x01";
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDisk;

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
}
