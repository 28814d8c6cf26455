//! Finds what a disk already holds, and erases the signatures by which others would find it.

use std::io::{self, IoSlice};

use memmap2::MmapMut;
use tactfs_layout::device::Device;
use tactfs_layout::superblock::MAGIC;
use tactfs_layout::units::{BLOCK, MIB};

const KIB: u64 = 1 << 10;

/// How much of each end is searched.
const END_BYTES: u64 = MIB;
/// Each costs a seek.
const SAMPLED_BLOCKS: u64 = 32;

/// How much of each end is wiped: LUKS2 keeps a second header at up to 4 MiB, and firmware RAID nearly 2 MiB from the end.
const WIPED_END_BYTES: u64 = 5 * MIB;
/// btrfs's spare superblocks, from which its tools would bring it back.
const WIPED_BLOCKS: [u64; 2] = [64 * MIB, 256 << 30];

#[derive(Clone, Copy)]
enum Place {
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

/// The first match wins, so containers come before what they may contain, and short or shared signatures last.
const SIGNATURES: &[(&str, Place, &[u8])] = &[
    ("a tactfs member", At(&[0]), &MAGIC),
    ("an md RAID member", At(&[0, 4 * KIB]), MD_MAGIC),
    ("an md RAID member", BeforeEnd { unit: 4 * KIB, back: 8 * KIB }, MD_MAGIC),
    ("an md RAID member", BeforeEnd { unit: 64 * KIB, back: 64 * KIB }, MD_MAGIC),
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
    ("a GPT partition table", At(&[512, 4 * KIB]), b"EFI PART"),
    ("a FAT filesystem", At(&[54]), b"FAT1"),
    ("a FAT filesystem", At(&[82]), b"FAT32"),
    ("an ext2, ext3 or ext4 filesystem", At(&[KIB + 56]), &0xef53_u16.to_le_bytes()),
    ("an MBR partition table", At(&[510]), b"\x55\xaa"),
    ("a GPT partition table", BeforeEnd { unit: 512, back: 512 }, b"EFI PART"),
    ("a GPT partition table", BeforeEnd { unit: 4 * KIB, back: 4 * KIB }, b"EFI PART"),
];

impl Place {
    fn offsets(self, size_bytes: u64) -> Vec<u64> {
        match self {
            At(offsets) => offsets.to_vec(),
            BeforeEnd { unit, back } => (size_bytes - size_bytes % unit).checked_sub(back).into_iter().collect(),
            Every { step, from, to } => (from..to).step_by(step as usize).collect(),
        }
    }
}

/// What [`probe`] calls contents that have no signature it knows.
const UNKNOWN_CONTENTS: &str = "other data";

/// Names what has been put on `device` over any tactfs member, whose superblocks further in outlive another mkfs.
pub fn foreign_contents(device: &dyn Device) -> Option<&'static str> {
    read(device, 0, BLOCK).ok().filter(|first| !first.starts_with(&MAGIC))?;
    probe(device).ok()?.filter(|&contents| contents != UNKNOWN_CONTENTS)
}

/// Names what `device` holds, in words that follow "holds", or gives `None` if it looks blank.
pub fn probe(device: &dyn Device) -> io::Result<Option<&'static str>> {
    let size = device.size_bytes();
    if size == 0 {
        return Ok(None);
    }
    let end_bytes = END_BYTES.min(size);
    let ends = [(0, read(device, 0, end_bytes)?), (size - end_bytes, read(device, size - end_bytes, end_bytes)?)];
    let holds = |offset: u64, magic: &[u8]| {
        ends.iter().any(|(start, bytes)| {
            let rest = offset.checked_sub(*start).and_then(|within| bytes.get(within as usize..));
            rest.is_some_and(|rest| rest.starts_with(magic))
        })
    };
    for &(name, place, magic) in SIGNATURES {
        if place.offsets(size).into_iter().any(|offset| holds(offset, magic)) {
            return Ok(Some(name));
        }
    }

    let mut blank = ends.iter().all(|(_, bytes)| is_blank(bytes));
    let blocks = size / BLOCK;
    for sample in 1..=SAMPLED_BLOCKS {
        let offset = blocks * sample / (SAMPLED_BLOCKS + 1) * BLOCK;
        blank = blank && is_blank(&read(device, offset, BLOCK)?);
    }
    Ok((!blank).then_some(UNKNOWN_CONTENTS))
}

/// Whether `device` is part of an md array that has its superblock at the end, so that its start shows the array's.
pub fn is_raid_member(device: &dyn Device) -> io::Result<bool> {
    let places = SIGNATURES.iter().filter(|(_, place, magic)| *magic == MD_MAGIC && matches!(place, BeforeEnd { .. }));
    for offset in places.flat_map(|(_, place, _)| place.offsets(device.size_bytes())) {
        if read(device, offset, BLOCK)?.starts_with(MD_MAGIC) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Durably zeroes the places where signatures lie. The rest of the old contents stays.
pub fn wipe(device: &dyn Device) -> io::Result<()> {
    let size = device.size_bytes();
    let end_bytes = WIPED_END_BYTES.min(size);
    let spares = WIPED_BLOCKS.map(|offset| (offset, BLOCK));
    let zeros = MmapMut::map_anon(MIB as usize)?;
    for (start, bytes) in [(0, end_bytes), (size - end_bytes, end_bytes)].into_iter().chain(spares) {
        let end = size.min(start + bytes);
        for offset in (start..end).step_by(MIB as usize) {
            let zeros = &zeros[..MIB.min(end - offset) as usize];
            // Leaving zeros alone keeps an image sparse. What cannot be read may be cured by writing it.
            if !read(device, offset, zeros.len() as u64).is_ok_and(|found| found[..] == *zeros) {
                device.write_at(offset, &[IoSlice::new(zeros)])?;
            }
        }
    }
    device.flush()
}

fn read(device: &dyn Device, offset: u64, bytes: u64) -> io::Result<MmapMut> {
    let mut buffer = MmapMut::map_anon(bytes as usize)?;
    device.read_at(offset, &mut buffer)?;
    Ok(buffer)
}

/// Erased flash reads as ones.
fn is_blank(bytes: &[u8]) -> bool {
    const BLANKS: [[u8; BLOCK as usize]; 2] = [[0; _], [0xff; _]];
    bytes.as_chunks().0.iter().all(|block| BLANKS.contains(block))
}

#[cfg(test)]
mod tests {
    use tactfs_layout::device::MemoryDisk;

    use super::*;

    const SIZE: u64 = 100 * MIB + 12 * KIB;

    fn disk_with(offset: u64, bytes: &[u8]) -> MemoryDisk {
        let disk = MemoryDisk::new(SIZE);
        let within = (offset % BLOCK) as usize;
        let mut blocks = MmapMut::map_anon((within + bytes.len()).next_multiple_of(BLOCK as usize)).unwrap();
        blocks[within..][..bytes.len()].copy_from_slice(bytes);
        disk.write_at(offset - within as u64, &[IoSlice::new(&blocks)]).unwrap();
        disk.flush().unwrap();
        disk
    }

    #[test]
    fn every_signature_is_named_and_then_wiped_for_good() {
        for &(name, place, magic) in SIGNATURES {
            let disk = disk_with(place.offsets(SIZE).pop().unwrap(), magic);
            assert_eq!(probe(&disk).unwrap(), Some(name));
            wipe(&disk).unwrap();
            assert_eq!(probe(&disk.power_cut(1)).unwrap(), None);
        }
    }

    #[test]
    fn unknown_bytes_at_either_end_or_between_are_other_data() {
        for disk in [disk_with(MIB - 1, b"x"), disk_with(SIZE - MIB, b"x"), disk_with(40 * MIB, &vec![7; 4 << 20])] {
            assert_eq!(probe(&disk).unwrap(), Some("other data"));
        }
    }

    #[test]
    fn zeros_and_ones_are_blank_at_any_size() {
        assert_eq!(probe(&disk_with(0, &vec![0xff; 8 << 20])).unwrap(), None);
        for size in [0, 4 * KIB, 60 * KIB, MIB, 3 * MIB + 4 * KIB, 64 * MIB, 30 << 40] {
            let disk = MemoryDisk::new(size);
            assert_eq!(probe(&disk).unwrap(), None);
            wipe(&disk).unwrap();
        }
    }

    #[test]
    fn an_unreadable_disk_is_not_taken_for_blank() {
        let disk = MemoryDisk::new(SIZE);
        disk.set_failed(true);
        assert!(probe(&disk).is_err() && wipe(&disk).is_err());
    }
}
