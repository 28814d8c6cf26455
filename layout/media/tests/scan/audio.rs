//! MP3, FLAC and Ogg.

use crate::clips::{clip, piped};
use crate::oracle::{check, check_joined, check_recovery};
use crate::scan;

const WITH_COVER: &str = "-i sound -i cover -map 0 -map 1 -c:v copy -disposition:v attached_pic";

#[test]
fn mp3() {
    check(&clip(&format!("{WITH_COVER} -q:a 2 -write_id3v1 1 -metadata title=x -f mp3")), 1.0);
    for options in ["-ar 44100 -f mp3", "-ar 22050 -q:a 4 -f mp3", "-ar 8000 -id3v2_version 0 -f mp3", "-f mp2"] {
        check(&piped(&format!("-i sound {options}")), 1.0);
    }
}

#[test]
fn mp3_joined_damaged_or_begun_in_the_middle() {
    let file = clip(&format!("{WITH_COVER} -q:a 2 -f mp3"));
    let bare = piped("-i sound -ar 44100 -q:a 2 -id3v2_version 0 -f mp3");
    check_joined(&bare, &file, 1.0);
    check_recovery(&bare, 20_000..22_000, 1.0);
    assert!(scan::map(&bare[100..]).duration_ms.abs_diff(12_000) < 100);
}

#[test]
fn flac() {
    check(&clip(&format!("{WITH_COVER} -f flac")), 1.0);
    check(&piped("-i sound -ar 11025 -frame_size 200 -f flac"), 1.0);
}

#[test]
fn flac_tagged_joined_or_damaged() {
    let file = clip("-i sound -f flac");
    check(&[b"ID3\x04\0\0\0\0\x01\0", &[0; 128][..], &file].concat(), 1.0);
    check_joined(&file, &file, 1.0);
    check_recovery(&file, file.len() / 3..file.len() / 2, 1.0);
}

#[test]
fn ogg() {
    for codec in ["libvorbis", "libopus", "flac"] {
        check(&clip(&format!("-i sound -c:a {codec} -f ogg")), 1.0);
    }
    check(&clip("-i picture -i sound -c:v libtheora -q:v 8 -c:a libvorbis -f ogg"), 1.0);
}

#[test]
fn ogg_chained_or_damaged() {
    let [vorbis, opus] = ["libvorbis", "libopus"].map(|codec| clip(&format!("-i sound -c:a {codec} -f ogg")));
    check_joined(&vorbis, &opus, 1.0);
    check_recovery(&opus, opus.len() / 3..opus.len() / 2, 1.0);
}

#[test]
fn ogg_joined_in_the_middle_of_a_broadcast() {
    let map = scan::map(&clip("-i sound -c:a libvorbis -output_ts_offset 300 -f ogg"));
    // Nothing tells how long the first page plays, so it counts as no time.
    assert!((10_900..=12_000).contains(&map.duration_ms), "{map:?}");
}
