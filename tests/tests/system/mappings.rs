//! Shared mappings, whose changes lie in the kernel's cache until something asks for them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use memmap2::MmapMut;
use rustix::fs::{CWD, Mode, OFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::Signal;
use tactfs_tests::command::{Run, command, tactfs};
use tactfs_tests::data::{KIB, MIB, assert_holds, noise};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{map_shared, set_attribute, write_asynchronously};

fn open(path: &Path, flags: i32) -> File {
    File::options().read(true).write(true).create(true).truncate(false).custom_flags(flags).open(path).unwrap()
}

/// Its descriptor is closed.
fn map_new(path: &Path, length: usize) -> MmapMut {
    let file = open(path, 0);
    file.set_len(length as u64).unwrap();
    map_shared(&file)
}

/// A timed file gets direct handles.
fn make_timed(pool: &Pool, path: &Path) {
    set_attribute(path, "user.tactfs.bitrate", "8M").unwrap();
    pool.settle();
}

fn modified(path: &Path) -> SystemTime {
    path.metadata().unwrap().modified().unwrap()
}

#[test]
fn programs_that_go_by_blocks_and_holes_copy_what_is_mapped() {
    let (pool, contents) = (Pool::mounted(), noise(1, 2 * MIB + 5));
    let copiers =
        ["cp $f ../$f", "cp $f copy; cat copy >../$f", "mv $f ..", "tar -cS $f | tar -xC ..", "rsync -S $f .."];
    for (number, copier) in copiers.into_iter().enumerate() {
        let mut map = map_new(&pool.path(number.to_string()), contents.len());
        // What the kernel is told now must not outlive the stores.
        pool.run("ls -l");
        map.copy_from_slice(&contents);
        pool.run(&format!("f={number}; {copier}"));
        assert_holds(&pool.scratch.path(&number.to_string()), &contents);
    }
}

#[test]
fn a_store_fills_its_hole_and_no_other_even_in_a_file_with_no_name() {
    let pool = Pool::mounted();
    let nameless = rustix::fs::openat(CWD, &pool.root, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RWXU);
    for file in [open(&pool.path("named"), 0), nameless.unwrap().into()] {
        file.set_len(64 * MIB as u64).unwrap();
        let mut map = map_shared(&file);
        map[8 * MIB] = 1;
        assert_eq!(file.metadata().unwrap().blocks(), 8);
        map[40 * MIB] = 1;
        let seek = |to| rustix::fs::seek(&file, to).unwrap() as usize;
        assert_eq!(seek(SeekFrom::Data(9 * MIB as u64)), 40 * MIB);
        assert_eq!(seek(SeekFrom::Hole(40 * MIB as u64)), 40 * MIB + 4 * KIB);
    }
}

#[test]
fn a_time_that_was_set_stays_until_the_next_store() {
    let (mut pool, long_ago) = (Pool::mounted(), SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    let path = pool.write("file", &noise(1, MIB));
    let mut map = map_new(&path, MIB);
    // More often than it takes for a file that is not mapped to be trusted.
    for round in 0..12 {
        map[0] = round;
        File::open(&path).unwrap().set_modified(long_ago).unwrap();
        map.flush().unwrap();
        assert_eq!(modified(&path), long_ago);
        map[1] = round;
        assert!(modified(&path) > long_ago);
    }
    map[2] = 1;
    pool.run("touch -d @1000000000 file");
    drop(map);
    pool.remount();
    assert_eq!(modified(&path), long_ago);
}

#[test]
fn a_first_store_shows_at_once_however_often_the_file_was_looked_at() {
    let pool = Pool::mounted();
    let path = pool.write("file", &noise(1, MIB));
    let mut map = map_new(&path, MIB);
    let (first, before) = (map[0], modified(&path));
    assert!((0..30).all(|_| modified(&path) == before));
    map[0] = !first;
    assert!(modified(&path) > before);
}

#[test]
fn every_way_to_make_the_pool_durable_includes_mappings() {
    let ways = [("", "tactfs wait ."), ("", "sync"), ("syncfs", "sync -f ."), ("", "cd ..; ! tactfs umount mount")];
    let mut pool = Pool::on_images(&[128]);
    for (seed, (options, way)) in (0..).zip(ways) {
        pool.mount_with(options);
        let (path, contents) = (pool.path(format!("{seed}")), noise(seed, MIB + 1));
        let mut map = map_new(&path, contents.len());
        map.copy_from_slice(&contents);
        pool.run(way);
        pool.crash();
        pool.mount();
        assert_holds(&path, &contents);
        pool.unmount();
    }
}

#[test]
fn a_stop_writes_what_is_mapped_and_lets_no_store_follow() {
    let mut pool = Pool::on_images(&[128]);
    for (seed, is_detached) in [(1, false), (2, true)] {
        pool.mount();
        let (path, contents) = (pool.path(format!("{seed}")), noise(seed, 3 * MIB + 1));
        let mut map = map_new(&path, contents.len());
        if is_detached {
            command("umount").args(["--lazy", "--internal-only"]).arg(&pool.root).succeeds();
        }
        map.copy_from_slice(&contents);
        pool.signal(Signal::TERM);
        assert!(pool.await_daemon().success());
        // A store of our own would end the tests with SIGBUS.
        assert_eq!(rustix::io::read(File::open("/dev/zero").unwrap(), &mut map[..1]), Err(Errno::FAULT));
        pool.mount();
        assert_holds(&path, &contents);
        pool.unmount();
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_collects_pages_ends() {
    let mut pool = Pool::on_images(&[256]);
    for round in 0..3 {
        pool.mount();
        let path = pool.path(format!("{round}"));
        let mut map = map_new(&path, 16 * MIB);
        map.fill(1);
        let taken = pool.daemon_statistic("io", "rchar");
        thread::scope(|scope| {
            let asker = scope.spawn(|| drop(path.metadata()));
            while !asker.is_finished() && pool.daemon_statistic("io", "rchar") < taken + MIB as u64 {}
            pool.crash();
        });
    }
}

/// Maps a sparse file, and then fills the pool.
fn map_on_full_pool(pool: &Pool, path: &Path) -> MmapMut {
    let map = map_new(path, 8 * MIB);
    let mut filler = File::options().append(true).create(true).open(pool.path("filler")).unwrap();
    while filler.write_all(&[1; 64 * KIB]).is_ok() {}
    map
}

#[test]
fn pages_that_find_no_room_fail_msync_and_no_read() {
    let mut pool = Pool::on_images(&[64]);
    pool.mount();
    let path = pool.write("film", &[7; 4 * KIB]);
    make_timed(&pool, &path);
    let (viewer, mut seen) = (File::open(&path).unwrap(), vec![0; 8 * MIB]);
    let mut map = map_on_full_pool(&pool, &path);
    map[MIB..].fill(1);
    viewer.read_exact_at(&mut seen, 0).unwrap();
    viewer.read_exact_at(&mut seen[..4 * KIB], 0).unwrap();
    assert_eq!(seen[..4 * KIB], [7; 4 * KIB]);
    assert_eq!(Errno::from_io_error(&map.flush().unwrap_err()), Some(Errno::NOSPC));
    map.flush().unwrap();
    pool.settle();
}

#[test]
fn neither_wait_nor_a_stop_hides_pages_that_found_no_room() {
    let mut pool = Pool::on_images(&[64]);
    pool.mount();
    let mut map = map_on_full_pool(&pool, &pool.path("download"));
    map.fill(1);
    let complaint = tactfs("wait").arg(&pool.root).fails();
    assert!(complaint.contains("/download") && complaint.contains("full"), "{complaint}");
    map.fill(2);
    pool.signal(Signal::TERM);
    assert_eq!(pool.await_daemon().code(), Some(1));
}

#[test]
fn opening_a_film_leaves_its_cached_pages_alone() {
    let pool = Pool::mounted();
    let path = pool.write("film", &noise(1, 4 * MIB));
    make_timed(&pool, &path);
    let mut map = map_new(&path, 4 * MIB);
    map.fill(1);
    map.flush().unwrap();
    pool.settle();
    drop(File::open(&path).unwrap());
    let sent = pool.daemon_statistic("io", "wchar");
    assert!(map[..] == vec![1; 4 * MIB]);
    assert!(pool.daemon_statistic("io", "wchar") < sent + MIB as u64, "the pages were read again");
}

/// Runs `work` while two threads do `disturb` again and again.
fn beside(disturb: impl Fn() + Sync, work: impl FnOnce() + Send) {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    disturb();
                }
            });
        }
        let outcome = scope.spawn(work).join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn an_asynchronous_direct_write_leaves_no_old_bytes_for_readers() {
    let (pool, mut buffer) = (Pool::mounted(), MmapMut::map_anon(512 * KIB).unwrap());
    let path = pool.write("file", &buffer);
    let file = open(&path, libc::O_DIRECT);
    beside(
        || drop(fs::read(&path).unwrap()),
        || {
            for round in 1..=255 {
                buffer.fill(round);
                assert_eq!(write_asynchronously(&file, &buffer, 0), Ok(buffer.len()));
                assert_holds(&path, &buffer);
            }
        },
    );
}

#[test]
fn a_direct_write_leaves_no_old_bytes_for_sendfile_or_a_mapping() {
    let (pool, length) = (Pool::mounted(), 100 * KIB);
    let path = pool.write("film", &vec![0; length]);
    make_timed(&pool, &path);
    let (file, copy) = (open(&path, 0), pool.scratch.path("copy"));
    let (map, sink) = (map_shared(&file), File::create("/dev/null").unwrap());
    let send = |to: &File| assert_eq!(rustix::fs::sendfile(to, &file, Some(&mut 0), length), Ok(length));
    let disturb = || {
        send(&sink);
        std::hint::black_box(map.to_vec());
    };
    beside(disturb, || {
        for round in 1..=100 {
            let contents = vec![round; length];
            file.write_all_at(&contents, 0).unwrap();
            send(&File::create(&copy).unwrap());
            assert_holds(&copy, &contents);
            assert!(map[..] == contents);
        }
    });
}

#[test]
fn the_asynchronous_write_that_fills_the_pool_is_short_and_the_next_says_why() {
    let mut pool = Pool::on_images(&[64]);
    pool.mount();
    let (file, buffer, mut size) =
        (open(&pool.path("file"), libc::O_DIRECT), MmapMut::map_anon(199 * 4096).unwrap(), 0);
    let refusal = loop {
        match write_asynchronously(&file, &buffer, size) {
            Ok(written) => size += written as u64,
            Err(error) => break error,
        }
    };
    assert_eq!((refusal, file.metadata().unwrap().len()), (Errno::NOSPC, size));
    eventually("the pool is full", || pool.free_bytes() < MIB);
}
