//! The superblock: a pool as one of its disks records it, in one block.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use uuid::Uuid;
use zerocopy::little_endian::{F32, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::buffer::Buffer;
use crate::calibration::{CURVE_POINTS, Calibration};
use crate::checksum::{self, CHECKSUMMED};
use crate::extent::MAX_COPIES;
use crate::group::MAX_PARITIES;
use crate::page_table::{Pointer, Root};
use crate::places::Places;
#[doc(hidden)]
pub use crate::pool::{CacheMark, Format, Holder, MAX_CACHE_PATH_BYTES, MAX_DISK_BYTES_WITH_THREE_MIRRORS};
pub use crate::pool::{MAX_DISKS, MAX_LABEL_BYTES, MAX_MIRRORS, MIN_DISK_BYTES, Member, Pool, Standing};
use crate::units::{BLOCK, DiskId};

pub const MAGIC: [u8; 8] = *b"TACTFS\0\x01";
/// The major version of redb whose file format the metadata has.
const DATABASE_VERSION: u16 = 5;
const ROLE_DATA: u8 = 1;
const ROLE_METADATA: u8 = 2;
/// Reserved for a cache that has data which the disks lack, and so could not be left out.
const ROLE_CACHE: u8 = 4;
/// An optional feature, since a release that does not know it only forgets the cache.
const HAS_CACHE: u64 = 1;

#[derive(Clone, Debug, PartialEq)]
pub struct Superblock {
    pub pool: Pool,
    pub disk: DiskId,
    pub calibration: Calibration,
}

/// Why a block is not a superblock that this version can use.
#[derive(Debug, Eq, PartialEq)]
pub enum Unusable {
    Absent,
    Damaged,
    Newer,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct MemberRecord {
    uuid: [u8; 16],
    blocks: U64,
    stamped: U64,
    lineage: U64,
    position: U32,
    standing: u8,
    roles: u8,
    behind: u8,
    enclosure: u8,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct HolderRecord {
    host: [u8; 64],
    boot: [u8; 16],
    since_s: U64,
    process: U32,
}

#[derive(FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Record {
    magic: [u8; 8],
    checksum: U64,
    version: U32,
    database_version: U16,
    disk: U16,
    required_features: U64,
    optional_features: U64,
    pool: [u8; 16],
    generation: U64,
    lineage: U64,
    metadata_bytes: U64,
    root: Pointer,
    members_len: U16,
    copies: u8,
    parity: u8,
    reserved: [u8; 4],
    /// A bit for each member.
    upgraded: U64,
    intent_key: U64,
    cache: [u8; 16],
    reserved_too: [u8; 48],
    label: [u8; MAX_LABEL_BYTES],
    rotation_s: F32,
    overhead_s: F32,
    seek_s: [F32; CURVE_POINTS],
    bytes_per_s: [F32; CURVE_POINTS],
    holder: HolderRecord,
    cache_path: [u8; MAX_CACHE_PATH_BYTES],
    errors: [U32; MAX_DISKS],
    members: [MemberRecord; MAX_DISKS],
}

const _: () = assert!(size_of::<Record>() == BLOCK as usize);

fn padded<const N: usize>(text: impl AsRef<[u8]>) -> [u8; N] {
    std::array::from_fn(|at| text.as_ref().get(at).copied().unwrap_or(0))
}

fn unpadded(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Puts the fields that all versions share in the boot code of a partition table's first block, so that a version that
/// expects a superblock there sees a newer format.
pub(crate) fn sign_first_block(block: &mut [u8], format: Format) {
    if let Ok(record) = Record::mut_from_bytes(block) {
        (record.magic, record.version) = (MAGIC, (format as u32).into());
        record.seal();
    }
}

impl HolderRecord {
    pub fn of(Holder { host, boot, process, since_s }: &Holder) -> Self {
        Self { host: padded(host), boot: boot.into_bytes(), since_s: (*since_s).into(), process: (*process).into() }
    }

    pub fn holder(&self) -> Option<Holder> {
        (self.process.get() != 0).then(|| Holder {
            host: String::from_utf8_lossy(unpadded(&self.host)).into(),
            boot: Uuid::from_bytes(self.boot),
            process: self.process.get(),
            since_s: self.since_s.get(),
        })
    }
}

impl Record {
    fn seal(&mut self) {
        self.checksum = checksum::of_metadata(&self.as_bytes()[CHECKSUMMED]).into();
    }

    /// Writes the fields that are reserved in format 1.
    fn add_format_2(&mut self, pool: &Pool) {
        (self.parity, self.intent_key) = (pool.parity, pool.intent_key.into());
        for (index, member) in pool.members.iter().enumerate().take(MAX_DISKS) {
            self.members[index].enclosure = pool.enclosures.get(&member.uuid).copied().unwrap_or(0);
            self.errors[index] = pool.errors.get(&member.uuid).copied().unwrap_or(0).into();
            self.upgraded |= u64::from(pool.upgraded.contains(&member.uuid)) << index;
        }
        if let Some(CacheMark { uuid, path }) = &pool.cache {
            self.optional_features |= HAS_CACHE;
            (self.cache, self.cache_path) = (uuid.into_bytes(), padded(path.as_os_str().as_bytes()));
        }
        pool.holder.iter().for_each(|holder| self.holder = HolderRecord::of(holder));
    }

    fn read_format_2(&self, pool: &mut Pool) {
        (pool.format, pool.parity, pool.intent_key) = (Format::Two, self.parity, self.intent_key.get());
        for (index, Member { uuid, .. }) in pool.members.iter().enumerate() {
            let (enclosure, errors) = (self.members[index].enclosure, self.errors[index].get());
            pool.enclosures.extend((enclosure != 0).then_some((*uuid, enclosure)));
            pool.errors.extend((errors != 0).then_some((*uuid, errors)));
            pool.upgraded.extend((self.upgraded.get() >> index & 1 == 1).then_some(*uuid));
        }
        pool.cache = (self.optional_features.get() & HAS_CACHE != 0).then(|| CacheMark {
            uuid: Uuid::from_bytes(self.cache),
            path: OsStr::from_bytes(unpadded(&self.cache_path)).into(),
        });
        pool.holder = self.holder.holder();
    }
}

impl Superblock {
    #[doc(hidden)]
    pub fn places(&self) -> Places {
        self.pool.places(self.disk)
    }

    pub fn member(&self) -> &Member {
        &self.pool.members[self.disk.index()]
    }

    pub fn encode(&self) -> Buffer {
        let (pool, calibration) = (&self.pool, &self.calibration);
        let mut record = Record {
            magic: MAGIC,
            version: (pool.format as u32).into(),
            database_version: DATABASE_VERSION.into(),
            disk: self.disk.0.into(),
            pool: pool.uuid.into_bytes(),
            generation: pool.generation.into(),
            lineage: pool.lineage.into(),
            metadata_bytes: pool.root.len_bytes.into(),
            root: pool.root.pointer,
            members_len: (pool.members.len() as u16).into(),
            copies: pool.copies,
            label: padded(&pool.label),
            rotation_s: calibration.rotation_s.into(),
            overhead_s: calibration.overhead_s.into(),
            seek_s: calibration.seek_s.map(F32::new),
            bytes_per_s: calibration.bytes_per_s.map(F32::new),
            ..Record::new_zeroed()
        };
        for (slot, member) in record.members.iter_mut().zip(&pool.members) {
            *slot = MemberRecord {
                uuid: member.uuid.into_bytes(),
                blocks: member.blocks.into(),
                stamped: member.stamped.into(),
                lineage: member.lineage.into(),
                position: member.position.into(),
                standing: member.standing as u8,
                behind: member.behind.into(),
                roles: (u8::from(member.holds_data) * ROLE_DATA) | (u8::from(member.holds_metadata) * ROLE_METADATA),
                enclosure: 0,
            };
        }
        if pool.format == Format::Two {
            record.add_format_2(pool);
        }
        record.seal();
        Buffer::copy_of(record.as_bytes())
    }

    pub fn decode(block: &[u8]) -> Result<Self, Unusable> {
        let record =
            Record::ref_from_bytes(block).ok().filter(|record| record.magic == MAGIC).ok_or(Unusable::Absent)?;
        if record.checksum.get() != checksum::of_metadata(&block[CHECKSUMMED]) {
            return Err(Unusable::Damaged);
        }
        let members = record.members.get(..record.members_len.get().into()).unwrap_or_default();
        let is_format_2 = record.version.get() == Format::Two as u32;
        if is_format_2 && record.database_version.get() == 0 {
            // The first block of a partition table.
            return Err(Unusable::Absent);
        }
        let is_cache =
            |member: &MemberRecord| member.roles & ROLE_CACHE != 0 && member.standing != Standing::Retired as u8;
        if record.version.get() > Format::Two as u32
            || record.database_version.get() != DATABASE_VERSION
            || record.required_features.get() != 0
            || (is_format_2 && members.iter().any(is_cache))
        {
            return Err(Unusable::Newer);
        }
        let members = members.iter().map(|member| {
            let standings = [Standing::Active, Standing::Draining, Standing::Retired];
            Some(Member {
                uuid: Uuid::from_bytes(member.uuid),
                blocks: member.blocks.get(),
                standing: standings.into_iter().find(|&standing| standing as u8 == member.standing)?,
                position: member.position.get(),
                holds_data: member.roles & ROLE_DATA != 0,
                holds_metadata: member.roles & ROLE_METADATA != 0,
                behind: member.behind != 0,
                stamped: member.stamped.get(),
                lineage: member.lineage.get(),
            })
        });
        let mut superblock = Self {
            pool: Pool {
                uuid: Uuid::from_bytes(record.pool),
                label: str::from_utf8(unpadded(&record.label)).unwrap_or_default().into(),
                generation: record.generation.get(),
                lineage: record.lineage.get(),
                copies: record.copies,
                members: members.collect::<Option<_>>().ok_or(Unusable::Damaged)?,
                format: Format::One,
                parity: 0,
                enclosures: BTreeMap::new(),
                holder: None,
                intent_key: 0,
                cache: None,
                errors: BTreeMap::new(),
                upgraded: Default::default(),
                root: Root { len_bytes: record.metadata_bytes.get(), pointer: record.root },
            },
            disk: DiskId(record.disk.get()),
            calibration: Calibration {
                rotation_s: record.rotation_s.get(),
                overhead_s: record.overhead_s.get(),
                seek_s: record.seek_s.map(F32::get),
                bytes_per_s: record.bytes_per_s.map(F32::get),
            },
        };
        if is_format_2 {
            record.read_format_2(&mut superblock.pool);
        }
        if superblock.is_sound() { Ok(superblock) } else { Err(Unusable::Damaged) }
    }

    fn is_sound(&self) -> bool {
        let members = &self.pool.members;
        self.disk.index() < members.len()
            && self.pool.generation < 1 << 62
            && members.iter().all(|member| (MIN_DISK_BYTES / BLOCK..1 << 44).contains(&member.blocks))
            && members.iter().all(|member| member.position < u32::MAX)
            && members.iter().any(|member| member.holds_data && member.standing == Standing::Active)
            && (1..=MAX_COPIES).contains(&self.pool.copies.into())
            && usize::from(self.pool.parity) <= MAX_PARITIES
            && (self.pool.parity == 0 || self.pool.copies == self.pool.parity + 1)
            && self.pool.oversized_disk().is_none()
            && self.calibration.is_sound()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn pool(disks: usize) -> Pool {
        Pool::new((0..disks).map(|index| Member::new(MIN_DISK_BYTES / BLOCK, index as u32)).collect(), 1)
    }

    #[test]
    fn any_flipped_bit_is_noticed_and_a_later_version_is_refused() {
        let pool = Pool { label: "é".repeat(MAX_LABEL_BYTES / 2), ..pool(3) };
        let superblock = Superblock { pool, disk: DiskId(2), calibration: Calibration::flat(1e-4, 1e8) };
        let mut block = superblock.encode();
        assert_eq!(Superblock::decode(&block), Ok(superblock));
        for at in 0..block.len() {
            block[at] ^= 4;
            assert_eq!(Superblock::decode(&block), Err(if at < 8 { Unusable::Absent } else { Unusable::Damaged }));
            block[at] ^= 4;
        }
        block[16] = 3;
        let sum = checksum::of_metadata(&block[CHECKSUMMED]);
        block[8..16].copy_from_slice(&sum.to_le_bytes());
        assert_eq!(Superblock::decode(&block), Err(Unusable::Newer));
    }

    fn with_all_of_format_2(format: Format) -> Superblock {
        let mut pool = Pool { format: Format::One, copies: 2, parity: 1, intent_key: 6, ..pool(3) };
        pool.upgrade();
        let added = pool.add(MIN_DISK_BYTES / BLOCK).unwrap();
        pool.note_errors(added, u64::MAX);
        pool.enclosures.insert(pool.members[1].uuid, 7);
        pool.holder = Some(Holder { host: "nas".into(), boot: Uuid::max(), process: 9, since_s: 5 });
        pool.cache = Some(CacheMark { uuid: Uuid::max(), path: "/ssd".into() });
        Superblock { pool: Pool { format, ..pool }, disk: added, calibration: Calibration::flat(1e-4, 1e8) }
    }

    #[test]
    fn the_fields_of_format_2_lie_where_the_manual_says_and_format_1_has_none() {
        let superblock = with_all_of_format_2(Format::Two);
        let (new, old) = (superblock.encode(), with_all_of_format_2(Format::One).encode());
        assert_eq!(Superblock::decode(&new), Ok(superblock));
        let fields: [(usize, &[u8]); 12] = [
            (32, &[1]),
            (128, &[255; 16]),
            (484, b"/ssd"),
            (107, &[1]),
            (112, &[0b0111]),
            (120, &[6]),
            (392, b"nas"),
            (456, &[255; 16]),
            (472, &[5]),
            (480, &[9]),
            (768 + 3 * 4, &[255; 4]),
            (1024 + 48 + 47, &[7]),
        ];
        for (at, bytes) in fields {
            assert!(new[at..].starts_with(bytes) && old[at..][..bytes.len()].iter().all(|&byte| byte == 0), "{at}");
        }
    }

    #[test]
    fn a_member_with_the_reserved_role_is_refused_as_newer_and_a_disk_beyond_three_mirrors_as_damaged() {
        let mut superblock = with_all_of_format_2(Format::Two);
        let mut block = superblock.encode();
        let record = Record::mut_from_bytes(&mut block).unwrap();
        record.members[1].roles = ROLE_CACHE;
        record.seal();
        assert_eq!(Superblock::decode(&block), Err(Unusable::Newer));

        superblock.pool.members[0].blocks = MAX_DISK_BYTES_WITH_THREE_MIRRORS / BLOCK;
        assert!(Superblock::decode(&superblock.encode()).is_ok());
        (superblock.pool.copies, superblock.pool.parity) = (3, 2);
        assert_eq!(Superblock::decode(&superblock.encode()), Err(Unusable::Damaged));
    }
}
