//! Sharing block devices with the rest of the system, and noticing that one has gone.

use std::fs::File;

use rustix::fs::FlockOperation;
use tactfs_layout::device::{Access, Device, FileDevice, OpenError};
use tactfs_tests::command::{Run, command};
use tactfs_tests::data::MIB;
use tactfs_tests::loop_device::LoopDevice;
use tactfs_tests::scratch::Scratch;

#[test]
fn an_open_disk_lets_udev_in_and_keeps_daemons_and_partitioners_out() {
    let scratch = Scratch::default();
    let image = scratch.image("disk", MIB as u64);
    let disk = LoopDevice::attach(&image, 512);
    let _open = FileDevice::open(&disk.path, Access::ReadWrite).unwrap();
    let lock = |operation| rustix::fs::flock(File::open(&disk.path).unwrap(), operation);
    assert!(lock(FlockOperation::NonBlockingLockExclusive).is_err());
    assert_eq!(lock(FlockOperation::NonBlockingLockShared), Ok(()));
    for name in [&disk.path, &image] {
        assert!(matches!(FileDevice::open(name, Access::ReadOnly), Err(OpenError::InUse { .. })), "{name:?}");
    }
}

#[test]
fn a_disk_that_loses_its_medium_is_absent_without_being_read() {
    let scratch = Scratch::default();
    let image = scratch.image("disk", MIB as u64);
    let disk = LoopDevice::attach(&image, 512);
    let open = FileDevice::open(&disk.path, Access::ReadWrite).unwrap();
    let presence = [2 * MIB, MIB, 0].map(|bytes| {
        File::options().write(true).open(&image).unwrap().set_len(bytes as u64).unwrap();
        command("losetup").arg("--set-capacity").arg(&disk.path).succeeds();
        open.is_present()
    });
    assert_eq!(presence, [true, true, false]);
}
