//! POSIX behaviour of a file's contents.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::thread;

use rustix::fs::{AtFlags, CWD, FallocateFlags, FlockOperation, Mode, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use tactfs_tests::clips;
use tactfs_tests::data::{KIB, MIB, assert_holds, noise};
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::map_shared;

fn open_for_update(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn an_unlinked_file_works_while_it_is_open() {
    let pool = Pool::mounted();
    let path = pool.write("file", b"before");
    let file = open_for_update(&path);
    fs::remove_file(path).unwrap();
    file.write_all_at(b" after", 6).unwrap();
    file.sync_all().unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(std::io::read_to_string(file).unwrap(), "before after");
    assert_eq!(pool.run("ls -A"), "");
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let mut pool = Pool::mounted();
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let mut file = File::from(rustix::fs::open(&pool.root, flags, Mode::RUSR).unwrap());
    file.write_all(b"contents").unwrap();
    assert_eq!(pool.run("ls -A"), "");
    let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, descriptor, CWD, pool.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    pool.remount();
    assert_holds(&pool.path("named"), b"contents");
}

#[test]
fn concurrent_appends_lose_and_tear_nothing() {
    let pool = Pool::mounted();
    let path = pool.write("log", b"");
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = File::options().append(true).open(&path).unwrap();
            scope.spawn(move || (0..200).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    let log = fs::read(path).unwrap();
    assert_eq!(log.len(), 4 * 200 * 1000);
    assert!(log.chunks(1000).all(|record| record == [record[0]; 1000]));
}

#[test]
fn direct_and_buffered_io_see_each_other() {
    let pool = Pool::mounted();
    pool.write("../first", &noise(1, 5 * MIB));
    pool.write("../second", &noise(2, 5 * MIB));
    pool.run(
        "cp ../first file; dd if=file iflag=direct bs=1M status=none | cmp - ../first; cmp file ../first
        dd if=../second of=file oflag=direct conv=notrunc bs=64k status=none; cmp file ../second",
    );
}

#[test]
fn holes_take_no_space_and_can_be_found() {
    const FAR: u64 = 1 << 40;
    let mut pool = Pool::mounted();
    let (path, island) = (pool.write("sparse", b""), noise(1, 64 * KIB));
    let island_bytes = island.len() as u64;
    for offset in [0, FAR] {
        open_for_update(&path).write_all_at(&island, offset).unwrap();
    }
    open_for_update(&path).set_len(2 * FAR).unwrap();
    for _ in 0..2 {
        let file = File::open(&path).unwrap();
        assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * island_bytes);
        assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(island_bytes));
        assert_eq!(seek(&file, SeekFrom::Data(island_bytes)), Ok(FAR));
        assert_eq!(seek(&file, SeekFrom::Data(FAR + island_bytes)), Err(Errno::NXIO));
        let mut edge = [1; 4];
        file.read_exact_at(&mut edge, FAR - 2).unwrap();
        assert_eq!(edge, [0, 0, island[0], island[1]]);
        drop(file);
        pool.remount();
    }
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    let mut pool = Pool::mounted();
    let mut expected = noise(1, MIB);
    let path = pool.write("file", &expected);
    let file = open_for_update(&path);
    let sizes = || file.metadata().map(|metadata| (metadata.len() as usize, metadata.blocks() as usize * 512)).unwrap();
    let apply = |mode, offset: usize, length: usize| fallocate(&file, mode, offset as u64, length as u64).unwrap();

    apply(FallocateFlags::KEEP_SIZE, 0, 3 * MIB);
    assert_eq!(sizes(), (MIB, 3 * MIB));
    apply(FallocateFlags::empty(), 0, 2 * MIB);
    assert_eq!(sizes(), (2 * MIB, 3 * MIB));
    expected.resize(2 * MIB, 0);
    apply(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 4 * KIB - 1, 64 * KIB + 2);
    assert_eq!(sizes(), (2 * MIB, 3 * MIB - 64 * KIB));
    expected[4 * KIB - 1..][..64 * KIB + 2].fill(0);
    apply(FallocateFlags::ZERO_RANGE, 500_000, 10_000);
    expected[500_000..510_000].fill(0);

    assert_holds(&path, &expected);
    drop(file);
    pool.remount();
    assert_holds(&path, &expected);
}

#[test]
fn copy_file_range_copies_between_any_offsets() {
    let pool = Pool::mounted();
    let contents = noise(1, 2 * MIB);
    let (source, path) = (File::open(pool.write("source", &contents)).unwrap(), pool.write("target", b"head"));
    let (target, mut from, mut to) = (open_for_update(&path), 1001, 4);
    while rustix::fs::copy_file_range(&source, Some(&mut from), &target, Some(&mut to), MIB).unwrap() > 0 {}
    assert_holds(&path, &[b"head", &contents[1001..]].concat());
}

/// Films bypass the page cache and other files do not, so both are tried.
#[test]
fn a_shared_map_agrees_with_read_and_write() {
    let mut pool = Pool::mounted();
    for mut expected in [noise(1, MIB), clips::bytes(clips::MATROSKA)] {
        let path = pool.write("file", &expected);
        pool.settle();
        pool.remount();
        let (reader, file) = (File::open(&path).unwrap(), open_for_update(&path));
        let mut map = map_shared(&file);
        assert!(map[..] == expected);

        map[500_000..][..6].copy_from_slice(b"mapped");
        let mut seen = [0; 6];
        reader.read_exact_at(&mut seen, 500_000).unwrap();
        assert_eq!(&seen, b"mapped");
        file.write_all_at(b"written", 500_006).unwrap();
        assert_eq!(&map[500_000..][..13], b"mappedwritten");

        // A map outlives its descriptor.
        drop((reader, file));
        map[500_013] = b'!';
        drop(map);
        expected[500_000..][..14].copy_from_slice(b"mappedwritten!");
        pool.remount();
        assert_holds(&path, &expected);
    }
}

/// Record locks between processes are what the SQLite test stands on.
#[test]
fn locks_exclude_until_they_are_released() {
    let pool = Pool::mounted();
    let path = pool.write("file", b"");
    let (holder, rival) = (open_for_update(&path), open_for_update(&path));
    rustix::fs::flock(&holder, FlockOperation::LockExclusive).unwrap();
    assert_eq!(rustix::fs::flock(&rival, FlockOperation::NonBlockingLockShared), Err(Errno::WOULDBLOCK));
    rustix::fs::flock(&holder, FlockOperation::Unlock).unwrap();
    assert_eq!(rustix::fs::flock(&rival, FlockOperation::NonBlockingLockShared), Ok(()));
}

#[test]
fn times_keep_their_nanoseconds_before_1970_and_after_2038() {
    let mut pool = Pool::mounted();
    pool.run("echo data >file; touch -a -d @-1000.123456789 file; touch -m -d @5000000000.987654321 file");
    let changed = pool.run("stat -c %.9Z file");
    pool.remount();
    // Reading leaves the access time alone, by design.
    assert_eq!(
        pool.run("cat file; stat -c '%.9X %.9Y %.9Z' file"),
        format!("data\n-1000.123456789 5000000000.987654321 {changed}")
    );
}
