//! However a film is written, it ends up laid out like a copy.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rustix::fs::FallocateFlags;
use tactfs_tests::clips::{self, MATROSKA, MP4_INDEX_FIRST, MP4_INDEX_LAST, TRANSPORT_STREAM};
use tactfs_tests::command::{Run, command};
use tactfs_tests::data::{KIB, MIB, assert_holds};
use tactfs_tests::layout::{Layout, assert_striped};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::map_shared;

type Pattern = fn(&Path, &[u8]);

fn shuffled_pieces(film: &[u8]) -> Vec<(usize, &[u8])> {
    let mut pieces: Vec<_> = (0..).step_by(256 * KIB).zip(film.chunks(256 * KIB)).collect();
    pieces.shuffle(&mut SmallRng::seed_from_u64(1));
    pieces
}

fn create_sized(path: &Path, film: &[u8]) -> File {
    let file = File::create_new(path).unwrap();
    file.set_len(film.len() as u64).unwrap();
    file
}

/// Like a torrent, which is slow enough for its pieces to be stored long before it is complete.
fn shuffled(path: &Path, film: &[u8]) {
    let partial = path.with_extension("part");
    let file = create_sized(&partial, film);
    for batch in shuffled_pieces(film).chunks(10) {
        batch.iter().for_each(|(offset, piece)| file.write_all_at(piece, *offset as u64).unwrap());
        file.sync_data().unwrap();
    }
    fs::rename(partial, path).unwrap();
}

fn mapped(path: &Path, film: &[u8]) {
    let mut map = map_shared(&create_sized(path, film));
    for batch in shuffled_pieces(film).chunks(10) {
        batch.iter().for_each(|(offset, piece)| map[*offset..][..piece.len()].copy_from_slice(piece));
        map.flush().unwrap();
    }
}

fn preallocated(path: &Path, film: &[u8]) {
    let mut file = File::create_new(path).unwrap();
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, film.len() as u64).unwrap();
    film.chunks(100_000).for_each(|piece| file.write_all(piece).unwrap());
}

fn patched_header(path: &Path, film: &[u8]) {
    let (mut file, (header, body)) = (File::create_new(path).unwrap(), film.split_at(1000));
    file.write_all(&[&vec![0; header.len()], body].concat()).unwrap();
    file.sync_data().unwrap();
    file.write_all_at(header, 0).unwrap();
}

fn appended(path: &Path, film: &[u8]) {
    for piece in film.chunks(700_001) {
        let mut file = File::options().create(true).append(true).open(path).unwrap();
        file.write_all(piece).unwrap();
        file.sync_data().unwrap();
    }
}

fn faststart(path: &Path, _: &[u8]) {
    let mut ffmpeg = command("ffmpeg");
    ffmpeg.args(["-v", "error", "-i"]).arg(clips::master()).args(MP4_INDEX_FIRST.split(' ')).arg(path).succeeds();
}

#[track_caller]
fn assert_like_a_copy(pool: &Pool, path: &Path, film: &[u8]) {
    let copy = pool.write("copy", film);
    pool.settle();
    assert_holds(path, film);
    assert_eq!(assert_striped(pool, path).cuts(), Layout::of(&copy).cuts());
}

/// Tries the pattern undisturbed, and with a remount or a crash before the file has settled.
fn check(pattern: Pattern, container: &str) {
    let (mut pool, film) = (Pool::mounted(), clips::bytes(container));
    let crash: fn(&mut Pool) = |pool| {
        pool.crash();
        pool.mount();
    };
    for (name, interruption) in [("calm", (|_| ()) as fn(&mut Pool)), ("remounted", Pool::remount), ("killed", crash)] {
        println!("{name}");
        let path = pool.path(name);
        pattern(&path, &film);
        [&path, &pool.root].iter().for_each(|path| File::open(path).unwrap().sync_all().unwrap());
        interruption(&mut pool);
        assert_like_a_copy(&pool, &path, &film);
    }
}

#[test]
fn shuffled_pieces_under_a_temporary_name() {
    check(shuffled, MATROSKA);
}

#[test]
fn shared_mmap() {
    check(mapped, MP4_INDEX_LAST);
}

#[test]
fn preallocation() {
    check(preallocated, MATROSKA);
}

#[test]
fn a_patched_header() {
    check(patched_header, MATROSKA);
}

#[test]
fn appends_with_reopening() {
    check(appended, TRANSPORT_STREAM);
}

#[test]
fn ffmpeg_moving_the_index_to_the_front() {
    check(faststart, MP4_INDEX_FIRST);
}

#[test]
fn a_recording_that_settles_between_appends() {
    let (pool, film) = (Pool::mounted(), clips::bytes(TRANSPORT_STREAM));
    for part in film.chunks(3 * MIB + 1) {
        appended(&pool.path("recording"), part);
        pool.settle();
    }
    assert_like_a_copy(&pool, &pool.path("recording"), &film);
}

#[test]
fn recutting_happens_unasked_and_does_not_disturb_a_reader() {
    let (pool, film) = (Pool::mounted_with("cache=32M"), clips::bytes(MP4_INDEX_LAST));
    let path = pool.path("download");
    shuffled(&path, &film);
    eventually("the film is timed", || {
        assert_holds(&path, &film);
        Layout::of(&path).duration_s.is_some()
    });
    std::thread::scope(|scope| {
        let settling = scope.spawn(|| pool.settle());
        while !settling.is_finished() {
            assert_holds(&path, &film);
        }
    });
    assert_like_a_copy(&pool, &path, &film);
}

#[test]
fn a_film_that_can_be_timed_as_it_arrives_is_written_once() {
    let pool = Pool::mounted_with("cache=64M");
    for container in [MATROSKA, TRANSPORT_STREAM, MP4_INDEX_FIRST] {
        let (original, before) = (clips::repeated(4, container), pool.status());
        let path = pool.path(original.file_name().unwrap());
        command("cp").args([&original, &path]).succeeds();
        pool.settle();
        let (after, size) = (pool.status(), path.metadata().unwrap().len() as usize);
        let (written, read) =
            (after.written_bytes() - before.written_bytes(), after.read_bytes() - before.read_bytes());
        assert!((size..size + 2 * MIB).contains(&written), "{container}: {written} bytes were written for {size}");
        assert!(read < MIB, "{container}: {read} bytes were read back");
        assert_striped(&pool, &path);
    }
}
