//! ffmpeg writes each container straight onto the mount, and its time map agrees with ffprobe.

use tactfs_tests::layout::Layout;
use tactfs_tests::pool::Pool;
use tactfs_tests::{clips, ffprobe};

fn check(containers: &[(&str, &str)]) {
    let mut pool = Pool::mounted();
    for (name, options) in containers {
        pool.run(&format!("ffmpeg -v error -i '{}' {options} {name}", clips::master().display()));
    }
    pool.settle();
    pool.remount();
    for path in containers.iter().map(|(name, _)| pool.path(name)) {
        ffprobe::assert_timed(&path, 1.0);
        Layout::of(&path).assert_contiguous(&pool, &std::fs::read(&path).unwrap());
    }
}

#[test]
fn matroska_family() {
    check(&[
        ("film.mkv", "-c copy"),
        ("live.mkv", "-c copy -live 1"),
        ("film.webm", "-s 64x48 -c:v libvpx -deadline realtime -cpu-used 8 -crf 4 -b:v 2M -c:a libopus"),
    ]);
}

#[test]
fn mp4_family() {
    check(&[
        ("film.mp4", "-c copy"),
        ("film.mov", "-c:v copy -c:a pcm_s16le"),
        ("faststart.mp4", "-c copy -movflags +faststart"),
        ("fragmented.mp4", "-c copy -movflags frag_keyframe+empty_moov"),
    ]);
}

#[test]
fn mpeg_streams_and_avi() {
    check(&[
        ("film.ts", "-c copy"),
        ("film.m2ts", "-c copy -mpegts_m2ts_mode 1"),
        ("wrapping.ts", "-c copy -output_ts_offset 95437"),
        ("film.vob", "-c copy -muxrate 50M"),
        ("film.avi", "-c copy"),
    ]);
}

#[test]
fn audio() {
    check(&[
        ("song.mp3", "-vn -q:a 0 -metadata title=Tagged"),
        ("song.flac", "-vn"),
        ("song.wav", "-vn"),
        ("song.ogg", "-vn -c:a libvorbis -q:a 8"),
        ("song.opus", "-vn -b:a 192k"),
    ]);
}
