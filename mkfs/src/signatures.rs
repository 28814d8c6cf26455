//! The marks by which filesystems, containers and partition tables are known.

use std::io;
use std::ops::Range;

use tactfs_layout::device::Device;
use tactfs_layout::partition_table::read_bytes;
use tactfs_layout::places::PARTITION_START;
use tactfs_layout::superblock::MAGIC;
use tactfs_layout::units::BLOCK;

const KIB: u64 = 1 << 10;
/// How far from the start and from the end a signature can be.
const REACH_BYTES: [u64; 2] = [516 * KIB, 128 * KIB];

pub(crate) const MEMBER: &str = "a tactfs member";
const GPT: &str = "a GPT partition table";
const MBR: &str = "an MBR partition table";

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Kind {
    Contents,
    Member,
    Table,
}

fn kind_of(name: &str) -> Kind {
    match name {
        MEMBER => Kind::Member,
        GPT | MBR => Kind::Table,
        _ => Kind::Contents,
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Place {
    /// Any of these offsets.
    At(&'static [u64]),
    /// `back` bytes before the last multiple of `unit` in the disk.
    BeforeEnd { unit: u64, back: u64 },
    /// Any multiple of `step` from `from` to `to`.
    Every { step: u64, from: u64, to: u64 },
}

use Place::{At, BeforeEnd, Every};

const MD_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const UBERBLOCKS: Place = Every { step: KIB, from: 128 * KIB, to: 512 * KIB };
/// The end of the first page, for each page size.
const SWAP_HEADERS: Place = At(&[4086, 8182, 16374, 32758, 65526]);

/// The first match wins, so containers come before what they may contain, and last those that
/// outlive another mkfs.
pub(crate) const SIGNATURES: &[(&str, Place, &[u8])] = &[
    ("an md RAID member", At(&[0, 4 * KIB]), MD_MAGIC),
    ("an md RAID member", BeforeEnd { unit: 4 * KIB, back: 8 * KIB }, MD_MAGIC),
    ("an md RAID member", BeforeEnd { unit: 64 * KIB, back: 64 * KIB }, MD_MAGIC),
    ("a tactfs cache", At(&[0]), &tactfs_layout::cache::MAGIC),
    ("a LUKS encrypted volume", At(&[0]), b"LUKS\xba\xbe"),
    ("a BitLocker encrypted volume", At(&[3]), b"-FVE-FS-"),
    ("an LVM physical volume", At(&[0, 512, 1024, 1536]), b"LABELONE"),
    ("a Ceph BlueStore device", At(&[0]), b"bluestore block device"),
    ("a bcache device", At(&[4120]), b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca"),
    ("a bcachefs filesystem", At(&[4120]), b"\xc6\x85\x73\xf6\x66\xce\x90\xa9"),
    ("a qcow disk image", At(&[0]), b"QFI\xfb"),
    ("an XFS filesystem", At(&[0]), b"XFSB"),
    ("a btrfs filesystem", At(&[64 * KIB + 64]), b"_BHRfS_M"),
    ("a ZFS pool member", UBERBLOCKS, &0x00ba_b10c_u64.to_le_bytes()),
    ("a ZFS pool member", UBERBLOCKS, &0x00ba_b10c_u64.to_be_bytes()),
    ("an NTFS filesystem", At(&[3]), b"NTFS    "),
    ("a ReFS filesystem", At(&[3]), b"ReFS\0\0\0\0"),
    ("an exFAT filesystem", At(&[3]), b"EXFAT   "),
    ("an f2fs filesystem", At(&[KIB]), &0xf2f5_2010_u32.to_le_bytes()),
    ("an EROFS filesystem", At(&[KIB]), &0xe0f5_e1e2_u32.to_le_bytes()),
    ("a SquashFS filesystem", At(&[0]), b"hsqs"),
    ("an APFS container", At(&[32]), b"NXSB"),
    ("an HFS+ filesystem", At(&[KIB]), b"H+\0\x04"),
    ("an HFS+ filesystem", At(&[KIB]), b"HX\0\x05"),
    ("a JFS filesystem", At(&[32 * KIB]), b"JFS1"),
    ("a ReiserFS filesystem", At(&[8 * KIB + 52, 64 * KIB + 52]), b"ReIsEr"),
    ("swap space", SWAP_HEADERS, b"SWAPSPACE2"),
    ("swap space", SWAP_HEADERS, b"SWAP-SPACE"),
    ("a hibernation image", SWAP_HEADERS, b"S1SUSPEND"),
    ("an ISO 9660 filesystem", At(&[32 * KIB + 1]), b"CD001"),
    ("a UDF filesystem", At(&[32 * KIB + 1]), b"BEA01"),
    ("a FAT filesystem", At(&[54]), b"FAT1"),
    ("a FAT filesystem", At(&[82]), b"FAT32"),
    ("an ext2, ext3 or ext4 filesystem", At(&[KIB + 56]), &0xef53_u16.to_le_bytes()),
    (MEMBER, At(&[0, PARTITION_START * BLOCK]), &MAGIC),
    (GPT, At(&[512, 4 * KIB]), b"EFI PART"),
    (MBR, At(&[510]), b"\x55\xaa"),
    (GPT, BeforeEnd { unit: 512, back: 512 }, b"EFI PART"),
    (GPT, BeforeEnd { unit: 4 * KIB, back: 4 * KIB }, b"EFI PART"),
];

impl Place {
    pub(crate) fn offsets(self, size_bytes: u64) -> Vec<u64> {
        match self {
            At(offsets) => offsets.to_vec(),
            BeforeEnd { unit, back } => (size_bytes - size_bytes % unit).checked_sub(back).into_iter().collect(),
            Every { step, from, to } => (from..to).step_by(step as usize).collect(),
        }
    }
}

/// Names the first signature of a wanted kind that `range` of the device has, in words that follow "holds".
pub(crate) fn find(
    device: &dyn Device,
    range: Range<u64>,
    is_wanted: impl Fn(Kind) -> bool,
) -> io::Result<Option<&'static str>> {
    let Some(size @ 1..) = range.end.checked_sub(range.start) else { return Ok(None) };
    let [head_bytes, tail_bytes] = REACH_BYTES.map(|reach| reach.min(size));
    let ends = [
        (0, read_bytes(device, range.start..range.start + head_bytes)?),
        (size - tail_bytes, read_bytes(device, range.end - tail_bytes..range.end)?),
    ];
    let holds = |offset: u64, magic: &[u8]| {
        ends.iter().any(|(start, bytes)| {
            let rest = offset.checked_sub(*start).and_then(|within| bytes.get(within as usize..));
            rest.is_some_and(|rest| rest.starts_with(magic))
        })
    };
    let mut wanted = SIGNATURES.iter().filter(|(name, ..)| is_wanted(kind_of(name)));
    let found = wanted.find(|(_, place, magic)| place.offsets(size).into_iter().any(|offset| holds(offset, magic)));
    Ok(found.map(|&(name, ..)| name))
}

/// Whether `device` is part of an md array that has its superblock at the end, so that its start shows the array's.
pub fn is_raid_member(device: &dyn Device) -> io::Result<bool> {
    let places = SIGNATURES.iter().filter(|(_, place, magic)| *magic == MD_MAGIC && matches!(place, BeforeEnd { .. }));
    for offset in places.flat_map(|(_, place, _)| place.offsets(device.size_bytes())) {
        if read_bytes(device, offset..offset + BLOCK)?.starts_with(MD_MAGIC) {
            return Ok(true);
        }
    }
    Ok(false)
}
