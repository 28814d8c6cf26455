//! The main job: films are copied in, timed, striped and played.

use std::fs::File;
use std::io::Write;

use tactfs_tests::clips::{self, MATROSKA, MP4_INDEX_FIRST, MP4_INDEX_LAST, TRANSPORT_STREAM};
use tactfs_tests::command::{Run, command};
use tactfs_tests::data::{KIB, MIB, assert_holds, noise};
use tactfs_tests::ffprobe;
use tactfs_tests::layout::{Layout, assert_striped};
use tactfs_tests::pool::Pool;

fn check_copied_film(container: &str) {
    let mut pool = Pool::on_images(&[512; 3]);
    let mut disks = pool.disks.clone();
    pool.mount_command(&disks).succeeds();
    // The name gives nothing away: media is recognised by content.
    let (original, film) = (clips::path(container), pool.path("film.txt"));
    command("cp").args([&original, &film]).succeeds();
    pool.settle();
    pool.unmount();
    disks.rotate_left(1);
    pool.mount_command(&disks).succeeds();

    assert_holds(&film, &clips::bytes(container));
    ffprobe::assert_timed(&film, 0.5);
    assert_striped(&pool, &film);
    pool.run("ffmpeg -v error -xerror -i film.txt -f null -");
    pool.run("mpv --no-config --load-scripts=no --vo=null --ao=null --ao-null-untimed --untimed film.txt");
    pool.unmount();
}

#[test]
fn matroska_is_timed_striped_and_played() {
    check_copied_film(MATROSKA);
}

#[test]
fn a_transport_stream_is_timed_striped_and_played() {
    check_copied_film(TRANSPORT_STREAM);
}

#[test]
fn mp4_with_its_index_first_is_timed_striped_and_played() {
    check_copied_film(MP4_INDEX_FIRST);
}

#[test]
fn mp4_with_its_index_last_is_timed_striped_and_played() {
    check_copied_film(MP4_INDEX_LAST);
}

#[test]
fn fragments_adjoin_with_sixteen_writers_at_once() {
    // A small cache makes the daemon place data while all of them are still writing.
    let pool = Pool::mounted_with("cache=64M");
    let film = clips::bytes(TRANSPORT_STREAM);
    let paths: Vec<_> = (0..16).map(|camera| pool.path(format!("camera{camera}"))).collect();
    let mut files: Vec<_> = paths.iter().map(|path| File::create(path).unwrap()).collect();
    for piece in film.chunks(100 * KIB) {
        files.iter_mut().for_each(|file| file.write_all(piece).unwrap());
    }
    drop(files);
    pool.settle();
    paths.iter().for_each(|path| assert_holds(path, &film));
    let first_disks: Vec<_> =
        paths.iter().map(|path| assert_striped(&pool, path).fragments[0].copies[0].disk).collect();
    assert!(first_disks.iter().any(|&disk| disk != first_disks[0]), "every film starts on the same disk");
}

#[test]
fn a_film_under_four_mebibytes_stays_on_one_disk() {
    let pool = Pool::mounted();
    let film = clips::bytes("-t 5 -c copy -f matroska");
    assert!(film.len() < 4 * MIB);
    let path = pool.write("short", &film);
    pool.settle();
    ffprobe::assert_timed(&path, 0.5);
    let layout = Layout::of(&path);
    assert_eq!(layout.disks_used(), 1);
    layout.assert_contiguous(&pool, &film);
    layout.assert_adjoining();
}

#[test]
fn a_large_ordinary_file_is_untimed_and_uses_every_disk() {
    let pool = Pool::mounted();
    let contents = noise(1, 30 * MIB);
    let path = pool.write("archive.mkv", &contents);
    pool.settle();
    let layout = Layout::of(&path);
    assert_eq!((layout.duration_s, layout.disks_used()), (None, 3));
    layout.assert_contiguous(&pool, &contents);
}

#[test]
fn damaged_media_is_stored_byte_for_byte() {
    let mut pool = Pool::mounted();
    let mut files = Vec::new();
    for film in [MATROSKA, TRANSPORT_STREAM, MP4_INDEX_FIRST, MP4_INDEX_LAST].map(clips::bytes) {
        let truncated = film[..film.len() / 3].to_vec();
        let only_a_header = [&film[..200], &noise(1, MIB)].concat();
        let spliced = [&film[..MIB], &noise(2, 100_001), &film[film.len() - MIB..]].concat();
        for contents in [truncated, only_a_header, spliced] {
            files.push((pool.write(files.len().to_string(), &contents), contents));
        }
    }
    pool.settle();
    pool.remount();
    files.iter().for_each(|(path, contents)| assert_holds(path, contents));
}
