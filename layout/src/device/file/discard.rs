//! Tells a device, or the filesystem under an image, that some bytes are no longer needed.

use std::fs::File;
use std::io;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, opcode};

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(super) fn discard(file: &File, is_block_device: bool, offset: u64, bytes: u64) -> io::Result<()> {
    let outcome = match is_block_device {
        // Punching a hole in a block device asks for zeros, which many SSDs cannot give without writing them.
        true => discard_blocks(file, [offset, bytes]),
        false => rustix::fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, bytes),
    };
    match outcome {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NOTTY | Errno::INVAL) => Err(io::ErrorKind::Unsupported.into()),
        outcome => Ok(outcome?),
    }
}

#[expect(unsafe_code, reason = "no crate wraps this ioctl")]
fn discard_blocks(file: &File, range: [u64; 2]) -> rustix::io::Result<()> {
    // SAFETY: BLKDISCARD only reads two 64-bit numbers, the offset and the length, through the pointer that it is given.
    unsafe { rustix::ioctl::ioctl(file, Setter::<BLKDISCARD, [u64; 2]>::new(range)) }
}
