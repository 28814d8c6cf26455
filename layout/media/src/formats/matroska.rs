//! Matroska and WebM, timed by the timestamp of every audio and video block.
//!
//! Element IDs are unique across levels, so the file is read as a flat list in which the masters of interest are
//! entered and all else is skipped. A master's size is then only a check on its children, and live streams with
//! unknown or unpatched sizes need no special case. After damage, parsing resumes at the next cluster.

use super::parser::Parser;
use crate::clock::{Clock, SECOND, TRACKS_MAX, micros};
use crate::input::{Halt, Input, Step, big_endian};
use crate::timeline::{Kind, Timeline};

const EBML: u64 = 0x1a45_dfa3;
const SEGMENT: u64 = 0x1853_8067;
const SEEK_HEAD: u64 = 0x114d_9b74;
const INFO: u64 = 0x1549_a966;
const TRACKS: u64 = 0x1654_ae6b;
const CLUSTER: u64 = 0x1f43_b675;
const CUES: u64 = 0x1c53_bb6b;
const ATTACHMENTS: u64 = 0x1941_a469;
const CHAPTERS: u64 = 0x1043_a770;
const TAGS: u64 = 0x1254_c367;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const TIMESTAMP: u64 = 0xe7;
const POSITION: u64 = 0xa7;
const PREVIOUS_SIZE: u64 = 0xab;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const VOID: u64 = 0xec;
const CRC: u64 = 0xbf;

const EBML_HEADER_BYTES_MAX: u64 = 1024;
/// The bound on a child of a master whose size is unknown. An uncompressed 8K frame fits.
const CHILD_BYTES_MAX: u64 = 256 << 20;
const DEFAULT_TICK_NANOS: u64 = 1_000_000;

struct Element {
    id: u64,
    header_length: usize,
    size: Option<u64>,
}

impl Element {
    fn read(input: Input) -> Result<Option<Self>, Halt> {
        let id_length = input.byte(0)?.leading_zeros() as usize + 1;
        if id_length > 4 {
            return Ok(None);
        }
        let id = big_endian(input.slice(0, id_length)?);
        Ok(variable_integer(input, id_length)?.map(|(size, length)| Self {
            id,
            header_length: id_length + length,
            size: (size != (1 << (7 * length)) - 1).then_some(size),
        }))
    }
}

/// The value and the length of the EBML integer at `start`.
fn variable_integer(input: Input, start: usize) -> Result<Option<(u64, usize)>, Halt> {
    let length = input.byte(start)?.leading_zeros() as usize + 1;
    if length > 8 {
        return Ok(None);
    }
    Ok(Some((big_endian(input.slice(start, length)?) & ((1 << (7 * length)) - 1), length)))
}

/// Whether the EBML header at `input` names Matroska or WebM.
pub fn has_doc_type(input: Input) -> Result<bool, Halt> {
    let Some(Element { header_length, size: Some(size @ ..=EBML_HEADER_BYTES_MAX), .. }) = Element::read(input)? else {
        return Ok(false);
    };
    let header = input.slice(header_length, size as usize)?;
    Ok([&b"matroska"[..], b"webm"].iter().any(|name| header.windows(name.len()).any(|window| window == *name)))
}

#[derive(Default)]
struct Track {
    number: u64,
    /// `None` for subtitles and the like, whose blocks may lie far from their time.
    kind: Option<Kind>,
}

pub struct Matroska {
    clock: Clock,
    tick_nanos: u64,
    tracks: Vec<Track>,
    /// The end of the top-level master being read, if it has a size.
    section_end: Option<u64>,
    /// The end of the Info, Tracks or BlockGroup being read. Only inside these are unknown IDs believed.
    lenient_end: u64,
    cluster_ticks: Option<u64>,
    /// Where the cluster or block group began that the next block is the first of.
    block_start: Option<u64>,
    lost: bool,
}

impl Matroska {
    pub fn new() -> Self {
        Self {
            // Blocks carry presentation times, so slow video with B-frames steps back by seconds.
            clock: Clock::new(30 * SECOND, 600 * SECOND),
            tick_nanos: DEFAULT_TICK_NANOS,
            tracks: Vec::new(),
            section_end: None,
            lenient_end: 0,
            cluster_ticks: None,
            block_start: None,
            lost: false,
        }
    }

    /// How far to move on, or `None` if no valid element lies here.
    fn element(&mut self, input: Input, timeline: &mut Timeline) -> Result<Option<u64>, Halt> {
        let Some(element) = Element::read(input)? else { return Ok(None) };
        let header_length = element.header_length as u64;
        let length = element.size.map(|size| header_length + size);
        if self.lost && !is_resume_point(input, &element)? {
            return Ok(None);
        }
        match element.id {
            SEGMENT => {
                // Concatenated files play one after the other.
                self.clock.restart(timeline.end_time());
                self.tick_nanos = DEFAULT_TICK_NANOS;
                self.tracks.clear();
                self.section_end = None;
                Ok(Some(header_length))
            }
            INFO | TRACKS | CLUSTER => {
                self.section_end = length.filter(|&length| length > header_length).map(|length| input.offset + length);
                self.lenient_end = if element.id == CLUSTER { 0 } else { self.section_end.unwrap_or(u64::MAX) };
                self.block_start = (element.id == CLUSTER).then_some(input.offset);
                self.cluster_ticks = None;
                Ok(Some(header_length))
            }
            EBML | SEEK_HEAD | CUES | ATTACHMENTS | CHAPTERS | TAGS => Ok(length),
            _ => {
                let section_end = self.section_end.filter(|&end| end > input.offset);
                let room = section_end.map_or(CHILD_BYTES_MAX, |end| end - input.offset);
                match length {
                    Some(length) if length <= room => self.child(input, &element, length, timeline),
                    _ => Ok(None),
                }
            }
        }
    }

    fn child(
        &mut self,
        input: Input,
        element: &Element,
        length: u64,
        timeline: &mut Timeline,
    ) -> Result<Option<u64>, Halt> {
        let header_length = element.header_length as u64;
        let size = length - header_length;
        match element.id {
            TRACK_ENTRY if self.tracks.len() < TRACKS_MAX => {
                self.tracks.push(Track::default());
                return Ok(Some(header_length));
            }
            BLOCK_GROUP => {
                self.lenient_end = input.offset + length;
                self.block_start.get_or_insert(input.offset);
                return Ok(Some(header_length));
            }
            TIMESTAMP_SCALE | TRACK_NUMBER | TRACK_TYPE | TIMESTAMP if size <= 8 => {
                self.number(element.id, big_endian(input.slice(element.header_length, size as usize)?), timeline);
            }
            SIMPLE_BLOCK | BLOCK if size >= 4 => {
                let Some((track, used)) = variable_integer(input, element.header_length)? else { return Ok(None) };
                let ticks = big_endian(input.slice(element.header_length + used, 2)?) as i16;
                self.block(input.offset, track, ticks, timeline);
            }
            VOID | CRC | POSITION | PREVIOUS_SIZE => {}
            _ if input.offset < self.lenient_end => {}
            _ => return Ok(None),
        }
        Ok(Some(length))
    }

    fn number(&mut self, id: u64, value: u64, timeline: &mut Timeline) {
        match (id, self.tracks.last_mut(), value) {
            (TIMESTAMP, ..) => self.cluster_ticks = Some(value),
            (TIMESTAMP_SCALE, _, 1..) => self.tick_nanos = value,
            (TRACK_NUMBER, Some(track), _) => track.number = value,
            (TRACK_TYPE, Some(track), 1 | 3) => {
                track.kind = Some(Kind::Video);
                timeline.expect_video();
            }
            (TRACK_TYPE, Some(track), 2) => track.kind = Some(Kind::Audio),
            _ => {}
        }
    }

    fn block(&mut self, offset: u64, number: u64, relative_ticks: i16, timeline: &mut Timeline) {
        let offset = self.block_start.take().unwrap_or(offset);
        let kind = self.tracks.iter().find(|track| track.number == number).and_then(|track| track.kind);
        let (Some(kind), Some(cluster_ticks)) = (kind, self.cluster_ticks) else { return };
        let nanos = (i128::from(cluster_ticks) + i128::from(relative_ticks)).saturating_mul(self.tick_nanos.into());
        if let Some(time) = self.clock.time(number, micros(nanos, 1_000_000_000)) {
            timeline.packet(kind, offset, time);
            timeline.extend(offset, self.clock.end());
        }
    }
}

/// Four bytes of payload match an ID once in 4 GiB, so a cluster must also begin as muxers begin one.
fn is_resume_point(input: Input, element: &Element) -> Result<bool, Halt> {
    Ok(match element.id {
        CLUSTER => matches!(input.byte(element.header_length)?.into(), TIMESTAMP | CRC | VOID),
        EBML => has_doc_type(input)?,
        _ => false,
    })
}

impl Parser for Matroska {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        let length = self.element(input, timeline)?;
        self.lost = length.is_none();
        length.map_or_else(|| input.search(timeline.search_limit(), |byte| byte == 0x1f || byte == 0x1a), Ok)
    }
}
