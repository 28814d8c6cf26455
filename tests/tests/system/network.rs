//! Samba and nginx over a mount.

mod servers;

use std::fs;
use std::io::Read;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use serde_json::Value;
use tactfs_tests::clips;
use tactfs_tests::command::{Run, shell, tactfs};
use tactfs_tests::data::assert_holds;
use tactfs_tests::layout::assert_striped;
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::attribute;

use crate::watching::background::Background;

const FILM_S: usize = 96;
const PLAYER: &str = "ffmpeg -v error -re -i SOURCE -c copy -f null -";
const CURL: &str = "curl -qsSf --noproxy '*'";

/// A pool that others may use, with the same film as `watched` and as `copied`.
fn library() -> (Pool, Vec<u8>) {
    let pool = Pool::mounted_with("allow_other");
    let film = fs::read(clips::repeated(FILM_S / 12, clips::MATROSKA)).unwrap();
    ["watched", "copied"].iter().for_each(|name| drop(pool.write(name, &film)));
    pool.run("chown nobody .; tactfs wait .");
    (pool, film)
}

fn start(pool: &Pool, script: &str) -> Background {
    Background::start(shell(pool.scratch.root(), script).env("no_proxy", "*").stdout(Stdio::piped()))
}

/// The programs that hold a reservation on a file.
fn admitted(pool: &Pool, path: &str) -> Vec<String> {
    let status: Value = serde_json::from_str(&tactfs("status").arg(&pool.root).arg("--json").succeeds()).unwrap();
    let streams = status["streams"].as_array().unwrap().iter();
    let held = streams.filter(|stream| stream["path"] == path && stream["admitted"] == true);
    held.map(|stream| stream["program"].as_str().unwrap_or("").into()).collect()
}

/// Any reader gets the benefit of the doubt at first, so this waits for reservations that last.
#[track_caller]
fn await_viewers(pool: &Pool, program: &str, count: usize) {
    let mut samples_in_a_row = 0;
    eventually(&format!("{program} keeps {count} reservations"), || {
        thread::sleep(Duration::from_millis(250));
        let programs = admitted(pool, "/watched");
        let is_as_expected = programs.len() == count && programs.iter().all(|name| name.starts_with(program));
        samples_in_a_row = if is_as_expected { samples_in_a_row + 1 } else { 0 };
        samples_in_a_row == 18
    });
}

/// Takes the output of `script` piece by piece, to look at the streams while the server has the file open.
#[track_caller]
fn assert_copies_without_a_reservation(pool: &Pool, film: &[u8], script: &str) {
    let mut copier = start(pool, script);
    let mut output = copier.0.stdout.take().unwrap();
    let mut has_reservation = |expected: &[u8]| {
        let mut piece = vec![0; expected.len()];
        output.read_exact(&mut piece).unwrap();
        assert!(piece == expected, "the copy has wrong bytes");
        !admitted(pool, "/copied").is_empty()
    };
    let samples: Vec<bool> = film.chunks(film.len().div_ceil(8)).map(&mut has_reservation).collect();
    // The server is ahead, so it may have closed the file for the last three. A stall of the machine can excuse one or two.
    assert!(samples[..5].iter().filter(|&&held| held).count() <= 2, "{samples:?}");
    assert!(copier.0.wait().unwrap().success());
    eventually("the copy has left no reservation", || admitted(pool, "/copied").is_empty());
}

#[test]
fn through_samba_a_viewer_is_a_stream_and_copies_are_not() {
    let (pool, film) = library();
    let samba = servers::samba(&pool);
    let client = |commands: &str| format!("{} -c '{commands}'", samba.access);
    let _viewer = start(&pool, &format!("{} | {}", client("get watched -"), PLAYER.replace("SOURCE", "-")));
    assert_copies_without_a_reservation(&pool, &film, &client("get copied -"));

    let clip = clips::path(clips::MP4_INDEX_LAST);
    pool.run(&client(&format!(
        "mkdir new; put {} new/part; rename new/part new/é.mp4; setmode new/é.mp4 +h",
        clip.display()
    )));
    assert_eq!(admitted(&pool, "/new/é.mp4"), [""; 0]);
    pool.settle();
    let stored = pool.path("new/é.mp4");
    assert_holds(&stored, &fs::read(clip).unwrap());
    assert_striped(&pool, &stored);
    assert!(attribute(&stored, "user.DOSATTRIB").is_ok());
    await_viewers(&pool, "smbd", 1);
}

#[test]
fn through_nginx_a_long_request_and_a_series_of_ranges_are_streams_and_a_download_is_not() {
    let (pool, film) = library();
    let nginx = servers::nginx(&pool);
    let (watched, second_bytes) = (format!("{}/watched", nginx.access), film.len() / FILM_S);
    let _player = start(&pool, &PLAYER.replace("SOURCE", &watched));
    let range = format!("$((second * {second_bytes}))-$(((second + 1) * {second_bytes} - 1))");
    let _browser =
        start(&pool, &format!("for second in {{24..95}}; do {CURL} -r {range} {watched} >part; sleep 0.9; done"));
    assert_copies_without_a_reservation(&pool, &film, &format!("{CURL} {}/copied", nginx.access));

    let answer =
        pool.run(&format!("{CURL} -r 1000001-3000000 -o ../range -w '%{{http_code}}' {}/copied", nginx.access));
    assert_eq!(answer, "206");
    assert_holds(&pool.scratch.path("range"), &film[1_000_001..=3_000_000]);
    await_viewers(&pool, "nginx", 2);
}
