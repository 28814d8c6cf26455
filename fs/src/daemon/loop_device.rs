//! An empty loop device. A `fuseblk` superblock must claim a block device, though it never reads or writes it.
#![allow(unsafe_code, reason = "the crates that wrap these ioctls need bindgen")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::MemfdFlags;

const LOOP_CTL_ADD: libc::Ioctl = 0x4C80;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Out of the way of those that `losetup` hands out, which scripts may expect to get again.
const NUMBERS: Range<libc::c_int> = 1000..1256;

/// `struct loop_config` of linux/loop.h, with the fields that stay zero run together.
#[repr(C, align(8))]
struct LoopConfig {
    fd: u32,
    before_flags: [u8; 56],
    flags: u32,
    after_flags: [u8; 240],
}

/// The kernel frees the device once this is dropped and no superblock has it.
pub(super) struct LoopDevice {
    pub path: PathBuf,
    _open: File,
}

impl LoopDevice {
    /// `losetup` shows `name` as the device's file.
    pub fn new(name: &str) -> io::Result<Self> {
        let backing = rustix::fs::memfd_create(name, MemfdFlags::CLOEXEC)?;
        let control = File::open("/dev/loop-control")?;
        for wanted in NUMBERS {
            match Self::take(find(&control, wanted)?, &backing) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => {}
                outcome => return outcome,
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    fn take(path: PathBuf, backing: &OwnedFd) -> io::Result<Self> {
        let device = File::options().read(true).write(true).open(&path)?;
        let fd = backing.as_raw_fd().cast_unsigned();
        let config = LoopConfig { fd, before_flags: [0; _], flags: LO_FLAGS_AUTOCLEAR, after_flags: [0; _] };
        // SAFETY: the kernel only reads `config`, which has the layout that this request takes.
        checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config) })?;
        Ok(Self { path, _open: device })
    }

    /// The name that the device `major:minor` was made with.
    pub fn name_of(device: &str) -> Option<String> {
        let file = std::fs::read_to_string(format!("/sys/dev/block/{device}/loop/backing_file")).ok()?;
        Some(file.strip_prefix("/memfd:")?.strip_suffix(" (deleted)\n")?.into())
    }
}

/// The device with the number `wanted`. A container's `/dev` gets no new nodes, so there it is any free one.
fn find(control: &File, wanted: libc::c_int) -> io::Result<PathBuf> {
    let path = |number| PathBuf::from(format!("/dev/loop{number}"));
    // SAFETY: this request takes a number. It fails harmlessly if the device exists.
    unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_ADD, libc::c_long::from(wanted)) };
    if path(wanted).exists() {
        return Ok(path(wanted));
    }
    // SAFETY: this request takes no argument.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) }).map(path)
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
