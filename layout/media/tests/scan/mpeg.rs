//! Transport and program streams.

use crate::clips::{FILM, OLD_FILM, clip};
use crate::oracle::{assert_matches, check, check_joined, check_recovery, packets};
use crate::scan;

/// Timestamps wrap five seconds into a clip that starts here.
const BEFORE_WRAP: &str = "-output_ts_offset 95437.3";

#[test]
fn transport_stream() {
    for options in ["", "-mpegts_m2ts_mode 1", "-muxrate 1M", "-vn", BEFORE_WRAP] {
        check(&clip(&format!("{FILM} {options} -f mpegts")), 0.5);
    }
}

#[test]
fn transport_stream_with_jumps() {
    let [early, late] = [0, 7000].map(|start| clip(&format!("{FILM} -output_ts_offset {start} -f mpegts")));
    check_joined(&early, &early, 0.5);
    check_joined(&early, &late, 0.5);
    check_joined(&late, &early, 0.5);
}

#[test]
fn transport_stream_out_of_step() {
    let file = clip(&format!("{FILM} -f mpegts"));
    check(&file[100..], 0.5);
    check(&[&file[..50_000], &[0x47; 777], &file[50_000..]].concat(), 0.5);
    check(&file.chunks(188).flat_map(|packet| [packet, &[0; 16]].concat()).collect::<Vec<_>>(), 0.5);
    check_recovery(&file, file.len() / 3..file.len() / 2, 0.5);
}

#[test]
fn scrambled_transport_stream_is_timed_by_its_clock_references() {
    let mut file = clip(&format!("{FILM} -f mpegts"));
    let packets = packets(&file, "");
    file.chunks_mut(188).for_each(|packet| packet[3] |= 0x80);
    assert_matches(&scan::map(&file), &packets, 0.5);
}

#[test]
fn program_stream() {
    for format in ["-f mpeg", "-c:v mpeg2video -c:a ac3 -f dvd", "-f vcd", &format!("{BEFORE_WRAP} -f vob")] {
        check(&clip(&format!("{OLD_FILM} {format}")), 1.0);
    }
}

#[test]
fn program_stream_joined_and_damaged() {
    let file = clip(&format!("{OLD_FILM} -f vob"));
    check_joined(&file, &file, 1.0);
    check_recovery(&file, file.len() / 3..file.len() / 2, 1.0);
}
