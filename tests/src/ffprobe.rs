//! Judges time maps by ffprobe's list of packets.

use std::path::Path;

use crate::command::{Run, command};
use crate::layout::Layout;

/// Fragments are cut at the nearest block boundary.
const ROUNDING_BYTES: usize = 2048;

struct Packet {
    offset: usize,
    start_s: f64,
    end_s: f64,
}

/// The first stream's packets in file order, with times that count from the earliest.
fn packets(path: &Path) -> Vec<Packet> {
    let options = "-v error -select_streams 0 -show_entries packet=pts_time,dts_time,duration_time,pos -of csv=p=0";
    let listing = command("ffprobe").args(options.split(' ')).arg(path).succeeds();
    let (mut packets, mut origin_s) = (Vec::<Packet>::new(), None);
    for line in listing.lines() {
        let fields: Vec<Option<f64>> = line.split(',').map(|field| field.parse().ok()).collect();
        let &[shown, decoded, duration, offset, ..] = &fields[..] else { continue };
        let Some(time_s) = decoded.or(shown) else { continue };
        // Packets that share a container's packet have no position of their own.
        let offset = offset.map(|offset| offset as usize).or(packets.last().map(|packet| packet.offset)).unwrap_or(0);
        let start_s = time_s - *origin_s.get_or_insert(time_s);
        packets.push(Packet { offset, start_s, end_s: start_s + duration.unwrap_or(0.0) });
    }
    packets
}

/// Checks the duration, and that each fragment starts where its second is stored.
#[track_caller]
pub fn assert_timed(path: &Path, tolerance_s: f64) {
    let (layout, packets) = (Layout::of(path), packets(path));
    let duration_s = layout.duration_s.unwrap_or_else(|| panic!("{path:?} is not timed"));
    let expected_s = packets.last().expect("packets").end_s;
    assert!((duration_s - expected_s).abs() <= tolerance_s, "{path:?} lasts {expected_s} s, not {duration_s} s");

    for (index, fragment) in layout.fragments.iter().enumerate() {
        let start_s = fragment.start_s.unwrap();
        let before = packets.iter().rfind(|packet| packet.offset + ROUNDING_BYTES < fragment.offset);
        let earliest_s = before.map_or(0.0, |packet| packet.start_s);
        let after = packets.iter().find(|packet| packet.offset >= fragment.offset + ROUNDING_BYTES);
        let latest_s = after.map_or(expected_s, |packet| packet.end_s);
        assert!(
            (earliest_s - tolerance_s..=latest_s + tolerance_s).contains(&start_s),
            "fragment {index} of {path:?} says {start_s} s, but starts between {earliest_s} s and {latest_s} s"
        );
        let end = fragment.offset + fragment.length;
        let last_s =
            packets.iter().rfind(|packet| packet.offset + ROUNDING_BYTES < end).map_or(0.0, |last| last.start_s);
        assert!(last_s <= start_s + 1.0 + tolerance_s, "fragment {index} of {path:?} runs on until {last_s} s");
    }
}
