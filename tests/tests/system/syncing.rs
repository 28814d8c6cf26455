//! `sync` and `syncfs` wait for the daemon. A killed daemon stands for a power cut.

use std::fs::File;
use std::io::Write;

use rustix::process::Signal;
use tactfs_tests::command::{Run, command, tactfs};
use tactfs_tests::data::{MIB, assert_holds, noise};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;

/// The file stays open, so nothing else has a reason to make it durable.
fn survives(mut pool: Pool, sync: impl Fn(&Pool)) {
    let (path, contents) = (pool.path("recording"), noise(1, 3 * MIB + 1));
    let mut file = File::create(&path).unwrap();
    for part in contents.chunks(MIB) {
        file.write_all(part).unwrap();
        sync(&pool);
    }
    pool.crash();
    pool.mount();
    assert_holds(&path, &contents);
}

#[test]
fn what_was_written_before_sync_survives() {
    survives(Pool::mounted(), |_| _ = command("sync").succeeds());
}

#[test]
fn with_the_option_syncfs_that_call_is_enough_and_others_stay_out() {
    let pool = Pool::mounted_with("syncfs");
    assert_eq!(command("findmnt").args(["-no", "FSTYPE"]).arg(&pool.root).succeeds(), "fuseblk.tactfs\n");
    survives(pool, |pool| {
        let (folder, mut stranger) = (File::open(&pool.root).unwrap(), command("setpriv"));
        rustix::fs::syncfs(folder).unwrap();
        assert!(stranger.args(["--reuid=65534", "cat"]).arg(pool.path("recording")).fails().contains("denied"));
    });
}

#[test]
fn a_syncfs_mount_is_replaced_when_dead_and_unmounted_cleanly() {
    let mut pool = Pool::mounted_with("syncfs");
    pool.signal(Signal::KILL);
    pool.await_daemon();
    pool.mount_with("syncfs");
    let path = pool.write("file", b"kept");
    pool.remount_with("syncfs");
    assert_holds(&path, b"kept");
    pool.signal(Signal::TERM);
    assert!(pool.await_daemon().success() && !pool.is_mounted());
}

#[test]
fn killing_a_stopped_daemon_ends_it_and_the_sync_that_waits_for_it() {
    let mut pool = Pool::mounted();
    pool.signal(Signal::STOP);
    let mut sync = std::process::Command::new("sync").spawn().unwrap();
    let place = format!("/proc/{}/wchan", sync.id());
    eventually("sync waits", || {
        assert_eq!(sync.try_wait().unwrap(), None, "sync did not wait for the daemon");
        ["request_wait_answer", "wb_wait_for_completion"].contains(&&*std::fs::read_to_string(&place).unwrap())
    });
    pool.crash();
    eventually("sync ends", || sync.try_wait().unwrap().is_some());
    assert!(sync.wait().unwrap().success());
}

#[test]
fn sync_leaves_the_disks_of_an_idle_pool_alone() {
    let pool = Pool::mounted();
    pool.write("file", b"old");
    tactfs("wait").arg(&pool.root).succeeds();
    let modified = || pool.disks.iter().map(|disk| disk.metadata().unwrap().modified().unwrap()).max();
    // Background work may follow a change for a moment.
    eventually("a sync writes nothing", || {
        let before = modified();
        command("sync").succeeds();
        modified() == before
    });
}
