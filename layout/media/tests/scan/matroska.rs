use tactfs_media::{MAX_SECONDS, Progress, Scanner};

use crate::clips::{FILM, clip, find_all, piped};
use crate::oracle::{assert_matches, check, check_joined, check_recovery, packets};
use crate::scan;

const CLUSTER: &[u8] = b"\x1f\x43\xb6\x75";
const UNKNOWN_SIZE: &[u8] = b"\xff";

fn element(id: &[u8], body: &[u8]) -> Vec<u8> {
    [id, &(body.len() as u64 | 1 << 56).to_be_bytes(), body].concat()
}

fn number(id: &[u8], value: u64) -> Vec<u8> {
    element(id, &value.to_be_bytes())
}

/// Track 1 is video, 2 is audio and 3 is subtitles.
fn head() -> Vec<u8> {
    let track = |(id, kind)| element(b"\xae", &[number(b"\xd7", id), number(b"\x83", kind)].concat());
    [
        &element(b"\x1a\x45\xdf\xa3", &element(b"\x42\x82", b"matroska"))[..],
        b"\x18\x53\x80\x67",
        UNKNOWN_SIZE,
        &element(b"\x15\x49\xa9\x66", &number(b"\x2a\xd7\xb1", 1_000_000)),
        &element(b"\x16\x54\xae\x6b", &[(1, 1), (2, 2), (3, 17)].map(track).concat()),
    ]
    .concat()
}

/// The body of a cluster with one second of blocks.
fn second_of(track: u8, time_ms: u64, frames: u16) -> Vec<u8> {
    let block = |index: u16| {
        element(b"\xa3", &[&[0x80 | track][..], &(index * (1000 / frames)).to_be_bytes(), &[0x80; 50]].concat())
    };
    number(b"\xe7", time_ms).into_iter().chain((0..frames).flat_map(block)).collect()
}

/// A file with a cluster for each track and time, and where the clusters start.
fn crafted(clusters: impl IntoIterator<Item = (u8, u64)>) -> (Vec<u8>, Vec<u64>) {
    let (mut file, mut offsets) = (head(), Vec::new());
    for (track, time_ms) in clusters {
        offsets.push(if offsets.is_empty() { 0 } else { file.len() as u64 });
        file.extend(element(CLUSTER, &second_of(track, time_ms, 25)));
    }
    (file, offsets)
}

#[test]
fn film_with_long_clusters() {
    let file = clip(&format!("{FILM} -cluster_time_limit 8000 -f matroska"));
    assert!(find_all(&file, CLUSTER).len() <= 3);
    check(&file, 0.5);
}

#[test]
fn live_webm() {
    check(&piped("-i picture -i sound -c:v libvpx -deadline realtime -c:a libopus -live 1 -f webm"), 0.5);
}

#[test]
fn attachment_and_late_first_timestamp() {
    let cover = "-attach cover -metadata:s:t mimetype=image/png";
    check(&clip(&format!("{FILM} {cover} -output_ts_offset 5000.4 -f matroska")), 0.5);
}

#[test]
fn audio_with_a_cover_as_a_video_track() {
    check(&clip("-stream_loop 3 -i sound -i cover -c:v copy -c:a flac -f matroska"), 0.5);
}

#[test]
fn audio_stored_ahead_of_the_video() {
    let file = clip(&format!("{FILM} -audio_preload 3000000 -f matroska"));
    assert_matches(&scan::map(&file), &packets(&file, "-select_streams v"), 0.5);

    let (file, offsets) = crafted((0..9).flat_map(|second| [(1, second * 1000), (2, second * 1000 + 5000)]));
    assert!(scan::map(&file).starts.iter().zip(offsets.iter().step_by(2)).all(|(start, video)| start <= video));
    assert!(scan::map(&file).starts[1..9].iter().zip(offsets.iter().step_by(2)).all(|(start, before)| start > before));
}

#[test]
fn joined_and_damaged_files() {
    let file = clip(&format!("{FILM} -cluster_time_limit 1000 -f matroska"));
    check_joined(&file, &file, 0.5);
    check_recovery(&file, file.len() / 3..file.len() / 2, 0.5);
}

#[test]
fn seconds_start_exactly_at_their_clusters() {
    let (file, offsets) = crafted((0..20).map(|second| (1, second * 1000)));
    let map = scan::map(&file);
    assert_eq!((map.starts, map.duration_ms), (offsets.clone(), 20_000));
    // A writer learns of a second from the first bytes of it.
    assert_eq!(scan::write(&file[..offsets[7] as usize + 64], || 100).starts(), &offsets[..8]);
}

#[test]
fn subtitles_and_wild_timestamps_do_not_stretch_the_map() {
    let (file, offsets) = crafted([(1, 0), (1, 1000), (1, 1 << 40), (1, 3000), (1, 4000), (3, 90_000)]);
    assert_eq!(scan::map(&file).starts, offsets[..5]);

    let (file, _) = crafted((0..20).map(|index| (1, index * 500_000)));
    assert!(scan::map(&file).starts.len() < 1200);
}

#[test]
fn clusters_of_unknown_size_can_be_appended_after_finish() {
    let (mut scanner, mut length) = (Scanner::new(), 0);
    for second in 0..5 {
        let head = if second == 0 { head() } else { Vec::new() };
        let bytes = [&head, CLUSTER, UNKNOWN_SIZE, &second_of(1, second * 1000, 25)].concat();
        let start = length;
        scanner.push(start, &bytes);
        length += bytes.len() as u64;
        let map = scanner.finish(length).unwrap();
        assert_eq!((map.starts.last(), map.duration_ms), (Some(&start), (second + 1) * 1000));
    }
}

#[test]
fn timing_stops_at_the_limit() {
    let (mut scanner, mut length) = (Scanner::new(), head().len() as u64);
    scanner.push(0, &head());
    for minute in 0..MAX_SECONDS as u64 / 60 + 10 {
        let padding = element(b"\xec", &[0; 4000]);
        let cluster = element(CLUSTER, &[second_of(1, minute * 60_000, 1), padding].concat());
        scanner.push(length, &cluster);
        length += cluster.len() as u64;
    }
    assert_eq!((scanner.wanted(), scanner.progress()), (None, Progress::Timing));
    assert_eq!(scanner.finish(length).unwrap().starts.len(), MAX_SECONDS);
}
