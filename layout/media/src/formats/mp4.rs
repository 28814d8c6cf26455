//! MP4 and QuickTime, timed by the sample tables in `moov` and by the runs in each `moof`.
//!
//! Boxes are read as a flat list in which the containers of interest are entered and all else, media data and cover
//! art included, is skipped. Only the tables are kept, and only until their `moov` or `moof` ends.

mod boxes;
mod fragment;
mod index;
mod samples;
mod track;

use self::boxes::{Header, INDEX_BYTES_MAX, field};
use self::fragment::Fragments;
use self::track::Track;
use super::parser::Parser;
use crate::clock::TRACKS_MAX;
use crate::input::{Halt, Input, Step, big_endian};
use crate::outcome::Progress;
use crate::timeline::Timeline;

/// A file that has not shown its index by now is taken to have it last.
const PREAMBLE_BYTES_MAX: u64 = 4096;

/// Whether a file's first 12 bytes begin a movie. Old QuickTime files have no `ftyp`.
pub fn is_first_box(head: &[u8]) -> bool {
    let size = big_endian(&head[..4]);
    match &head[4..8] {
        b"ftyp" => {
            let is_picture = matches!(&head[8..12], b"heic" | b"heix" | b"mif1" | b"avif" | b"crx " | b"jp2 ");
            (12..PREAMBLE_BYTES_MAX).contains(&size) && !is_picture
        }
        b"wide" | b"free" | b"skip" | b"pnot" => (8..PREAMBLE_BYTES_MAX).contains(&size),
        // Text could have these words here, but not a control character in the size before them.
        b"moov" | b"mdat" => head[..4].iter().any(|byte| !(b'\t'..=b'~').contains(byte)),
        _ => false,
    }
}

enum Stage {
    BeforeMovie,
    InMovie { end: u64 },
    Fragments(Fragments),
}

pub struct Mp4 {
    stage: Stage,
    progress: Progress,
    movie_timescale: u64,
    tracks: Vec<Track>,
    index_bytes: u64,
    is_fragmented: bool,
}

impl Mp4 {
    pub fn new() -> Self {
        Self {
            stage: Stage::BeforeMovie,
            progress: Progress::Sniffing,
            movie_timescale: 0,
            tracks: Vec::new(),
            index_bytes: 0,
            is_fragmented: false,
        }
    }

    fn find_movie(&mut self, input: Input) -> Step {
        let header = Header::read(input)?;
        let length = header.box_length();
        match (header.name, length) {
            (b"moov", Some(length)) => {
                self.stage = Stage::InMovie { end: input.offset.saturating_add(length) };
                self.progress = if self.progress == Progress::Sniffing { Progress::Timing } else { self.progress };
                return Ok(header.length as u64);
            }
            (b"mdat" | b"moov", _) => self.progress = Progress::IndexPending,
            (name, Some(length)) if name.iter().all(|byte| (b' '..=b'~').contains(byte)) => {
                if input.offset.saturating_add(length) > PREAMBLE_BYTES_MAX {
                    self.progress = Progress::IndexPending;
                }
            }
            _ => {
                self.progress = Progress::NotMedia;
                return Err(Halt::Done);
            }
        }
        // With no size there is no telling where the index will be. A new scan finds it once the size is patched.
        length.ok_or(Halt::Done)
    }

    fn movie_box(&mut self, input: Input, room: u64) -> Step {
        let header = Header::read(input)?;
        let Some(length) = header.box_length().filter(|&length| length <= room) else { return Ok(room) };
        let entered = Ok(header.length as u64);
        match (header.name, self.tracks.len()) {
            (b"trak", ..TRACKS_MAX) => {
                self.tracks.push(Track::default());
                return entered;
            }
            (b"mvex", _) => {
                self.is_fragmented = true;
                return entered;
            }
            (b"edts" | b"mdia" | b"minf" | b"stbl", _) => return entered,
            (b"mvhd", _) => self.movie_timescale = track::field_after_dates(header.fields(input)?),
            (b"trex", _) => {
                let body = header.fields(input)?;
                if let Some(track) = self.tracks.iter_mut().find(|track| track.id == field(body, 4, 4)) {
                    track.default_duration = field(body, 12, 4);
                    track.default_size = field(body, 16, 4);
                }
            }
            (b"tkhd" | b"mdhd" | b"hdlr" | b"elst", count @ 1..) => {
                self.tracks[count - 1].describe(header.name, header.fields(input)?, self.movie_timescale);
            }
            (b"stts" | b"stsc" | b"stsz" | b"stz2" | b"stco" | b"co64", count @ 1..) => {
                let track = &mut self.tracks[count - 1];
                let size = length - header.length as u64;
                if size > INDEX_BYTES_MAX - self.index_bytes {
                    track.kind = None;
                } else if track.kind.is_some() {
                    track.tables.insert(header.name, input.slice(header.length, size as usize)?);
                    self.index_bytes += size;
                }
            }
            _ => {}
        }
        Ok(length)
    }

    fn end_movie(&mut self, end: u64, timeline: &mut Timeline) -> Step {
        let mut tracks = std::mem::take(&mut self.tracks);
        tracks.retain(|track| track.kind.is_some() && track.timescale > 0);
        index::time(&tracks, end, timeline);
        self.progress = Progress::Timing;
        if !self.is_fragmented || tracks.is_empty() {
            return Err(Halt::Done);
        }
        self.stage = Stage::Fragments(Fragments::new(tracks, timeline));
        Ok(0)
    }
}

impl Parser for Mp4 {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        match self.stage {
            Stage::BeforeMovie => self.find_movie(input),
            Stage::InMovie { end } => match end.saturating_sub(input.offset) {
                0 => self.end_movie(end, timeline),
                padding @ 1..8 => Ok(padding),
                room => self.movie_box(input, room),
            },
            Stage::Fragments(ref mut fragments) => fragments.step(input, timeline),
        }
    }

    fn progress(&self) -> Progress {
        self.progress
    }
}
