//! Measures maps against ffprobe's list of packets.

use std::ops::Range;

use tactfs_media::TimeMap;

use crate::{clips, scan};

pub struct Packet {
    pub offset: u64,
    pub time_s: f64,
    pub duration_s: f64,
}

/// The packets of the selected streams in file order, with decode times that count from the earliest.
pub fn packets(file: &[u8], selection: &str) -> Vec<Packet> {
    let arguments = format!("{selection} -show_entries packet=pts_time,dts_time,duration_time,pos -of csv=p=0 input");
    let listing = String::from_utf8(clips::run("ffprobe", &arguments, &[("input", file)]).0).expect("text");
    let parse = |line: &str| {
        let fields: Vec<Option<f64>> = line.split(',').map(|field| field.parse().ok()).collect();
        let &[shown, decoded, duration, offset, ..] = &fields[..] else { return None };
        Some(Packet { offset: offset? as u64, time_s: decoded.or(shown)?, duration_s: duration.unwrap_or(0.0) })
    };
    let mut packets: Vec<_> = listing.lines().filter_map(parse).collect();
    assert!(!packets.is_empty());
    packets.sort_by_key(|packet| packet.offset);
    let origin = packets.iter().map(|packet| packet.time_s).fold(f64::MAX, f64::min);
    packets.iter_mut().for_each(|packet| packet.time_s -= origin);
    packets
}

/// How far the worst second is from where it belongs: by how much the packets before its start play too late, or the
/// first packet from there on ends too early.
pub fn error_s(map: &TimeMap, packets: &[Packet]) -> f64 {
    let latest = |packets: &[Packet], time: fn(&Packet) -> f64| packets.iter().map(time).fold(0.0, f64::max);
    let error = |(second, &start): (usize, &u64)| {
        let before = packets.partition_point(|packet| packet.offset < start);
        let next_offset = packets.get(before).map_or(u64::MAX, |packet| packet.offset);
        let through = packets.partition_point(|packet| packet.offset <= next_offset);
        let late = latest(&packets[..before], |packet| packet.time_s) - second as f64;
        late.max(second as f64 - latest(&packets[..through], |packet| packet.time_s + packet.duration_s))
    };
    map.starts.iter().enumerate().map(error).fold(0.0, f64::max)
}

pub fn assert_matches(map: &TimeMap, packets: &[Packet], tolerance_s: f64) {
    let error = error_s(map, packets);
    let duration = packets.iter().map(|packet| packet.time_s + packet.duration_s).fold(0.0, f64::max);
    let duration_error = (map.duration_ms as f64 / 1000.0 - duration).abs();
    println!("starts within {error:.3} s, duration within {duration_error:.3} s");
    assert!(error <= tolerance_s, "a start is off by {error} s in {map:?}");
    assert!(duration_error <= tolerance_s, "{map:?} should last {duration} s");
    assert!((map.starts.len() as f64 - 0.5 - duration).abs() <= 0.5 + tolerance_s, "{map:?} lacks seconds");
}

/// Checks the file's map against all its packets, and that a truncated copy gets the beginning of that map.
pub fn check(file: &[u8], tolerance_s: f64) -> TimeMap {
    let map = scan::map(file);
    assert_matches(&map, &packets(file, ""), tolerance_s);
    assert_eq!(scan::write(file, || 1).finish(file.len() as u64).as_ref(), Some(&map));

    let cut = map.starts[map.starts.len() / 2] as usize + 100;
    if scan::progress_after(file, cut) == tactfs_media::Progress::Timing {
        let part = scan::map(&file[..cut]);
        assert!(map.starts.starts_with(&part.starts), "{part:?} is not the beginning of {map:?}");
        assert!(part.starts.len() >= map.starts.len() / 2 && part.duration_ms < map.duration_ms);
    }
    map
}

/// Checks that two files joined end to end play one after the other.
pub fn check_joined(first: &[u8], second: &[u8], tolerance_s: f64) {
    let mut joined = packets(first, "");
    let pause = joined.iter().map(|packet| packet.time_s + packet.duration_s).fold(0.0, f64::max);
    joined.extend(packets(second, "").into_iter().map(|packet| Packet {
        offset: packet.offset + first.len() as u64,
        time_s: packet.time_s + pause,
        ..packet
    }));
    assert_matches(&scan::map(&[first, second].concat()), &joined, tolerance_s);
}

/// Checks that the last seconds are still timed when `hole` is zeroed.
pub fn check_recovery(file: &[u8], hole: Range<usize>, tolerance_s: f64) {
    let mut damaged = file.to_vec();
    damaged[hole].fill(0);
    let map = scan::map(&damaged);
    let last_start = *map.starts.last().expect("a start");
    let packets = packets(file, "");
    let time_s = packets.iter().find(|packet| packet.offset >= last_start).map_or(0.0, |packet| packet.time_s);
    assert!(map.starts.len().abs_diff(scan::map(file).starts.len()) <= 1, "{map:?}");
    assert!((time_s - (map.starts.len() - 1) as f64).abs() <= tolerance_s, "{map:?} ends at {time_s} s");
}
