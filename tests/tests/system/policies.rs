//! Mounts under each policy, and with each way of fetching.

use std::fs::File;
use std::io::Read;
use std::thread;

use tactfs_tests::clips;
use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::{KIB, MIB, assert_holds, noise, write_durably};
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{CONTINUOUS, set_attribute, set_class};

/// Writes a film, plays it from the disks beside a copy and small synced files, and then finds everything after a crash.
fn records_plays_and_keeps(options: &[&str]) {
    let (film, large) = (clips::bytes(clips::MATROSKA), noise(1, 6 * MIB));
    let small = |number: u64| noise(number, 20 * KIB);
    for options in options {
        eprintln!("with {options}");
        let mut pool = Pool::on_images(&[128; 2]);
        pool.mount_with(options);
        write_durably(&pool.path("film"), &film);
        pool.settle();
        pool.remount_with(options);

        let mut viewer = File::open(pool.path("film")).unwrap();
        set_class(&viewer, CONTINUOUS).unwrap();
        assert_eq!(pool.status().admitted_streams(), 1);
        thread::scope(|scope| {
            scope.spawn(|| write_durably(&pool.path("large"), &large));
            scope.spawn(|| (0..3).for_each(|number| write_durably(&pool.path(number.to_string()), &small(number))));
            let mut played = vec![0; 128 * KIB];
            for expected in film.chunks(played.len()) {
                viewer.read_exact(&mut played[..expected.len()]).unwrap();
                assert!(played.starts_with(expected));
            }
        });
        drop(viewer);

        pool.crash();
        pool.mount_with(options);
        assert_holds(&pool.path("film"), &film);
        assert_holds(&pool.path("large"), &large);
        (0..3).for_each(|number| assert_holds(&pool.path(number.to_string()), &small(number)));
        pool.unmount();
        tactfs("fsck").args(&pool.disks).succeeds();
    }
}

#[test]
fn the_round_policies_serve_a_mount() {
    records_plays_and_keeps(&[
        "policy=disjoint-fcfs",
        "policy=disjoint-scan",
        "policy=mixed-scan",
        "policy=gated-scan",
    ]);
}

#[test]
fn the_deadline_policies_and_cscan_serve_a_mount() {
    records_plays_and_keeps(&["policy=scan-edf", "policy=prism", "policy=edf", "policy=cscan"]);
}

#[test]
fn options_of_policies_look_aheads_and_read_sizes_serve_a_mount() {
    records_plays_and_keeps(&[
        "policy=mixed-scan:round=0.2:subrounds=4:limit=4,lookahead=immediate:2",
        "policy=scan-edf:defer=1",
        "policy=tact,read_size=nom,buffer_discount=0.5",
    ]);
}

#[test]
fn half_the_buffers_discounted_admit_half_the_streams() {
    let mut pool = Pool::on_images(&[128; 2]);
    let admitted = |options: &str| {
        pool.mount_with(options);
        set_attribute(&pool.write("stream", &noise(1, MIB)), "user.tactfs.bitrate", "16M").unwrap();
        let reserve = |_| File::open(pool.path("stream")).ok().filter(|file| set_class(file, CONTINUOUS).is_ok());
        let count = (0..400).map_while(reserve).collect::<Vec<_>>().len();
        pool.unmount();
        count
    };
    let [whole, discounted] = ["cache=32M", "cache=32M,buffer_discount=0.5"].map(admitted);
    assert!(discounted > 0 && whole.abs_diff(2 * discounted) <= 1, "{whole} {discounted}");
}
