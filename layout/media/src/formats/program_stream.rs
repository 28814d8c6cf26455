//! MPEG-1 and MPEG-2 program streams (.mpg, .vob), timed by the PES headers of every audio and video stream.

use super::parser::Parser;
use super::pes::{self, PesClock};
use crate::input::{Input, Step, big_endian};
use crate::timeline::Timeline;

const END_CODE: u8 = 0xb9;
const PACK: u8 = 0xba;
/// Covers the timestamps even after the most stuffing that MPEG-1 allows.
const PES_HEADER_BYTES: usize = 28;

pub struct ProgramStream {
    clock: PesClock,
    /// Where the pack began that the next packet is the first of.
    pack_start: Option<u64>,
    lost: bool,
}

impl ProgramStream {
    pub fn new() -> Self {
        Self { clock: PesClock::new(), pack_start: None, lost: false }
    }

    fn pack(&mut self, input: Input) -> Step {
        let is_mpeg2 = input.byte(4)? >> 6 == 0b01;
        let length = if is_mpeg2 { 14 + u64::from(input.byte(13)? & 0x7) } else { 12 };
        self.pack_start = Some(input.offset);
        self.lost = false;
        Ok(length)
    }

    fn packet(&mut self, input: Input, stream_id: u8, timeline: &mut Timeline) -> Step {
        let size = big_endian(input.slice(4, 2)?);
        let Some(kind) = pes::stream_kind(stream_id) else { return Ok(6 + size) };
        let header = input.slice(6, PES_HEADER_BYTES.min(size as usize))?;
        // On a DVD, the private stream's first payload byte tells its audio tracks and its subtitles apart.
        let substream = match header {
            [0x80..=0xbf, _, length, ..] if stream_id == pes::PRIVATE_STREAM => input.byte(9 + usize::from(*length))?,
            _ => 0,
        };
        let is_subtitle = (0x20..0x40).contains(&substream);
        let offset = self.pack_start.take().unwrap_or(input.offset);
        if let Some(ticks) = pes::decode_ticks(header).filter(|_| !is_subtitle) {
            self.clock.packet(big_endian(&[stream_id, substream]), kind, offset, ticks, timeline);
        }
        Ok(6 + size)
    }
}

impl Parser for ProgramStream {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        match *input.slice(0, 4)? {
            [0, 0, 1, PACK] => self.pack(input),
            [0, 0, 1, END_CODE] if !self.lost => Ok(4),
            [0, 0, 1, stream_id] if stream_id > PACK && !self.lost => self.packet(input, stream_id, timeline),
            _ => {
                self.lost = true;
                input.search(timeline.search_limit(), |byte| byte == 0)
            }
        }
    }
}
