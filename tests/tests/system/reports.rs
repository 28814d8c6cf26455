//! What users of other pooling filesystems have reported, and how their servers read.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use tactfs_tests::clips;
use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::{KIB, MIB, assert_holds, noise, write_durably};
use tactfs_tests::layout::Layout;
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;

/// Longer than the interval between commits.
const IDLE: Duration = Duration::from_secs(6);
const SPIN_UP: Duration = Duration::from_secs(20);

/// A pool with nothing cached, and the contents of its file `film`.
fn cold_film() -> (Pool, Vec<u8>) {
    let (mut pool, film) = (Pool::mounted(), clips::bytes(clips::MP4_INDEX_LAST));
    pool.write("film", &film);
    pool.settle();
    pool.remount();
    (pool, film)
}

fn assert_reads(file: &File, film: &[u8], offset: usize, length: usize) {
    let expected = &film[offset..film.len().min(offset + length)];
    let mut actual = vec![0; expected.len()];
    file.read_exact_at(&mut actual, offset as u64).unwrap();
    assert!(actual == expected, "wrong bytes at {offset}");
}

fn in_parallel(count: usize, work: impl Fn(usize) + Sync) {
    let work = &work;
    thread::scope(|scope| (0..count).for_each(|number| drop(scope.spawn(move || work(number)))));
}

#[test]
fn a_library_scan_is_not_refused_and_leaves_no_reservation() {
    let (pool, film) = cold_film();
    in_parallel(64, |_| {
        let file = File::open(pool.path("film")).unwrap();
        [0, film.len() - 32 * KIB, 32 * KIB]
            .into_iter()
            .for_each(|offset| assert_reads(&file, &film, offset, 32 * KIB));
        assert_eq!(pool.status().streams.len(), 0, "a probe of head and tail counts as a stream");
    });
    pool.run("ffprobe -v error film; ffmpeg -v error -ss 6 -i film -frames:v 1 poster.jpg; cp film /dev/null");
    eventually("no stream is left", || pool.status().streams.is_empty());
}

#[test]
fn range_requests_overlapping_reads_and_seeding_get_the_right_bytes() {
    let (pool, film) = cold_film();
    let open = || File::open(pool.path("film")).unwrap();
    let samba = open();
    in_parallel(37, |number| match number {
        0 => (0..film.len()).step_by(300_001).for_each(|offset| assert_reads(&open(), &film, offset, 300_001)),
        1..=4 => assert_reads(&samba, &film, (number - 1) * 2 * MIB, 8 * MIB),
        _ => {
            let seeder = open();
            (1..20).for_each(|step| assert_reads(&seeder, &film, number * step * 1_000_003 % film.len(), 16 * KIB));
        }
    });
}

#[test]
fn link_and_rename_move_no_data() {
    let (pool, _) = cold_film();
    let before = Layout::of(&pool.path("film"));
    pool.run("mkdir downloads library; setfattr -n user.tactfs.stripe -v none library");
    fs::rename(pool.path("film"), pool.path("downloads/film")).unwrap();
    fs::hard_link(pool.path("downloads/film"), pool.path("library/linked")).unwrap();
    fs::rename(pool.path("downloads/film"), pool.path("library/moved")).unwrap();
    pool.settle();
    assert_eq!(Layout::of(&pool.path("library/moved")), before);
    assert!(pool.status().written_bytes() < MIB);
}

#[test]
fn a_write_is_one_request_with_no_lookup_of_capabilities() {
    const WRITES: u64 = 2000;
    let pool = Pool::mounted();
    let mut file = File::create(pool.path("file")).unwrap();
    // The daemon takes each request with one read system call.
    let before = pool.daemon_statistic("io", "syscr");
    (0..WRITES).for_each(|_| file.write_all(&[1; 4 * KIB]).unwrap());
    let requests = pool.daemon_statistic("io", "syscr") - before;
    assert!((WRITES..WRITES * 3 / 2).contains(&requests), "{WRITES} writes took {requests} requests");
}

#[test]
fn a_small_fsync_leaves_other_files_data_alone() {
    let pool = Pool::mounted();
    let (mut copy, mut database) = (File::create(pool.path("copy")).unwrap(), File::create(pool.path("db")).unwrap());
    // The periodic commit may write the copy's data in any one round, but not in all of them.
    let written = (0..5).map(|round| {
        copy.write_all(&noise(round, MIB)).unwrap();
        let before = pool.status().written_bytes();
        database.write_all(b"row").unwrap();
        database.sync_all().unwrap();
        pool.status().written_bytes() - before
    });
    assert!(written.min().unwrap() < MIB);
}

#[test]
fn idling_df_and_a_warm_listing_touch_no_disk() {
    let (pool, _) = cold_film();
    pool.run("mkdir -p shows/{1..10}; touch shows/{1..10}/{1..20}; ls -lR");
    pool.settle();
    let traffic = || {
        let status = pool.status();
        (status.read_bytes(), status.written_bytes())
    };
    let before = traffic();
    pool.run("df .; ls -lR; du");
    thread::sleep(IDLE);
    assert_eq!(traffic(), before);
}

#[test]
fn a_disk_that_takes_long_to_spin_up_has_not_failed() {
    // The images lie in another pool, whose daemon is stopped to make them slow.
    let drives = Pool::mounted();
    let disks = ["a", "b"].map(|name| drives.write(name, b""));
    drives.run("truncate -s 128M a b");
    let mut pool = Pool::on_disks(disks.into());
    pool.mount();
    let contents = noise(1, MIB);
    let (old, new) = (pool.write("old", &contents), pool.path("new"));
    pool.remount();

    drives.signal(Signal::STOP);
    in_parallel(3, |role| match role {
        0 => assert_holds(&old, &contents),
        1 => write_durably(&new, &contents),
        _ => {
            thread::sleep(SPIN_UP);
            drives.signal(Signal::CONT);
        }
    });
    assert!(pool.status().disks.iter().all(|disk| disk.state == "online"));
    assert!(!tactfs("status").arg(&pool.root).succeeds().contains("halted"));
    pool.unmount();
}
