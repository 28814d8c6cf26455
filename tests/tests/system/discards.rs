//! Freed space goes back to what lies under the pool.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::MIB;
use tactfs_tests::loop_device::LoopDevice;
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::scratch::Scratch;

const FILL: &str = "head -c 60M /dev/urandom >gone; head -c 9M /dev/urandom | tee kept >../kept; sync gone kept";

fn used_mib(images: &[PathBuf]) -> u64 {
    images.iter().map(|image| image.metadata().unwrap().blocks() * 512).sum::<u64>() / MIB as u64
}

#[test]
fn images_shrink_after_a_deletion_and_at_unmounting() {
    let mut pool = Pool::mounted();
    pool.run(FILL);
    assert!(used_mib(&pool.disks) >= 69);
    pool.run("rm gone");
    eventually("the images have shrunk", || used_mib(&pool.disks) < 15);
    pool.run("head -c 60M /dev/urandom >gone; sync gone; rm gone");
    pool.remount();
    assert!(used_mib(&pool.disks) < 15);
    pool.run("cmp kept ../kept");
}

#[test]
fn trim_finds_what_nodiscard_has_left_on_a_block_device_and_harms_no_writer() {
    let scratch = Scratch::default();
    let image = [scratch.image("disk.img", 512 * MIB as u64)];
    let device = LoopDevice::attach(&image[0], 512);
    let mut pool = Pool::on_disks(vec![device.path.clone()]);
    pool.mount_with("nodiscard");
    pool.run(&format!("{FILL}; rm gone"));
    pool.remount_with("nodiscard");
    assert!(used_mib(&image) >= 69);

    let mut trim = tactfs("trim").arg(&pool.root).spawn().unwrap();
    pool.run("for number in $(seq 30); do head -c 100K ../kept >$number; sync $number; done");
    assert!(trim.wait().unwrap().success() && used_mib(&image) < 30);
    pool.remount_with("ro");
    pool.run("cmp kept ../kept; for number in $(seq 30); do cmp -n 100K $number ../kept; done");
    assert!(tactfs("trim").arg(&pool.root).fails().contains("read-only"));
    pool.unmount();
    tactfs("fsck").args(&pool.disks).succeeds();
}
