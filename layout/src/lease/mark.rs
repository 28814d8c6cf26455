//! The claim and the beat, as they lie on a disk. Both have one form, which fits a sector.

use std::io::{self, IoSlice};
use std::os::unix::fs::MetadataExt;

use rustix::process::{Pid, test_kill_process};
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::error::LeaseError;
use crate::buffer::Buffer;
use crate::checksum::{self, CHECKSUMMED};
use crate::device::Device;
use crate::named_device::NamedDevice;
use crate::pool::Holder;
use crate::superblock::HolderRecord;
use crate::units::BLOCK;

/// In the first MiB, which holds no data.
pub(super) const CLAIM: u64 = 768 << 10;
pub(super) const BEAT: u64 = 896 << 10;
const MAGIC: [u8; 8] = *b"TACTOWN\x01";

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mark {
    /// Drawn by each holder.
    pub token: Uuid,
    /// Rises from each holder to the next.
    pub epoch: u64,
    /// Rises with each beat.
    pub count: u64,
    pub is_released: bool,
    /// In which the holder's process has its number.
    pub namespace: u64,
    pub holder: Holder,
}

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Record {
    magic: [u8; 8],
    checksum: U64,
    token: [u8; 16],
    epoch: U64,
    count: U64,
    namespace: U64,
    holder: HolderRecord,
    is_released: U32,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Found {
    Nothing,
    /// Damaged or unreadable.
    Unknown,
    Mark(Mark),
}

/// 0 if it cannot be told.
pub(super) fn process_namespace() -> u64 {
    std::fs::metadata("/proc/self/ns/pid").map_or(0, |found| found.ino())
}

impl Mark {
    pub fn write(&self, device: &dyn Device, offset: u64) -> io::Result<()> {
        let mut record = Record {
            magic: MAGIC,
            checksum: U64::ZERO,
            token: self.token.into_bytes(),
            epoch: self.epoch.into(),
            count: self.count.into(),
            namespace: self.namespace.into(),
            holder: HolderRecord::of(&self.holder),
            is_released: u32::from(self.is_released).into(),
        };
        record.checksum = checksum::of_metadata(&record.as_bytes()[CHECKSUMMED]).into();
        device.write_at(offset, &[IoSlice::new(&Buffer::copy_of(record.as_bytes()))])
    }

    /// Whether it ran beside `own`, and has ended.
    fn is_known_dead(&self, own: &Holder) -> bool {
        let Holder { host, boot, process, .. } = &self.holder;
        let process = i32::try_from(*process).ok().and_then(Pid::from_raw);
        (host, boot, self.namespace) == (&own.host, &own.boot, process_namespace())
            && !boot.is_nil()
            && self.namespace != 0
            && process.is_some_and(|process| test_kill_process(process) == Err(rustix::io::Errno::SRCH))
    }
}

impl Found {
    pub fn read(device: &dyn Device, offset: u64) -> io::Result<Self> {
        let mut block = Buffer::for_overwrite(BLOCK);
        device.read_at(offset, &mut block)?;
        let Some((record, _)) = Record::ref_from_prefix(&block).ok().filter(|(record, _)| record.magic == MAGIC) else {
            return Ok(Self::Nothing);
        };
        let is_sound = record.checksum.get() == checksum::of_metadata(&record.as_bytes()[CHECKSUMMED]);
        let mark = |holder| Mark {
            token: Uuid::from_bytes(record.token),
            epoch: record.epoch.get(),
            count: record.count.get(),
            is_released: record.is_released.get() != 0,
            namespace: record.namespace.get(),
            holder,
        };
        Ok(record.holder.holder().filter(|_| is_sound).map(mark).map_or(Self::Unknown, Self::Mark))
    }

    pub fn at(device: &dyn Device, offset: u64) -> Self {
        if device.size_bytes() < offset + BLOCK {
            Self::Nothing
        } else {
            Self::read(device, offset).unwrap_or(Self::Unknown)
        }
    }

    pub fn mark(&self) -> Option<&Mark> {
        if let Self::Mark(mark) = self { Some(mark) } else { None }
    }

    /// Of a beat.
    pub fn may_be_held(&self, own: &Holder) -> bool {
        match self {
            Self::Nothing => false,
            Self::Unknown => true,
            Self::Mark(beat) => !beat.is_released && !beat.is_known_dead(own),
        }
    }

    pub fn refuse_if_beating(&self, before: &Self, named: &NamedDevice) -> Result<(), LeaseError> {
        match self.mark().filter(|beat| !beat.is_released && self != before) {
            Some(beat) => Err(LeaseError::Held { path: named.path.clone(), holder: beat.holder.to_string() }),
            None => Ok(()),
        }
    }
}
