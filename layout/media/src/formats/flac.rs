//! Native FLAC, timed by the sample numbers in its frame headers.
//!
//! A frame does not state its length, so the payload is searched for the next header. Payload passes the header's
//! checks now and then; a header counts only if it continues the numbering of the one before.

use super::parser::Parser;
use crate::clock::micros;
use crate::input::{Halt, Input, Step, big_endian};
use crate::timeline::{Kind, Timeline};

const STREAM_INFO: u8 = 0;
const LAST_BLOCK_FLAG: u8 = 0x80;
/// After damage, a step in the numbering of up to this long is audio that was lost. Anything else is a new stream.
const GAP_SECONDS_MAX: u64 = 600;

#[derive(Clone, Copy)]
struct Frame {
    offset: u64,
    first_sample: u64,
    samples: u64,
}

impl Frame {
    /// `block_samples` is the length of the frames of a stream that numbers frames instead of samples.
    fn read(input: Input, block_samples: u64) -> Result<Option<Self>, Halt> {
        let &[0xff, sync @ (0xf8 | 0xf9), codes, layout, lead] = input.slice(0, 5)? else { return Ok(None) };
        let (size_code, rate_code) = (codes >> 4, codes & 0xf);
        let ones = lead.leading_ones() as usize;
        if size_code == 0 || rate_code == 0xf || layout >> 4 > 10 || layout & 1 != 0 || ones == 1 || ones == 8 {
            return Ok(None);
        }
        // The number is coded like UTF-8.
        let continuation = input.slice(5, ones.saturating_sub(1))?;
        let number = continuation
            .iter()
            .fold(u64::from(lead & 0x7f >> ones), |number, byte| number << 6 | u64::from(byte & 0x3f));

        let size_start = 5 + continuation.len();
        let (samples, size_bytes) = match size_code {
            1 => (192, 0),
            2..=5 => (144 << size_code, 0),
            6 => (big_endian(input.slice(size_start, 1)?) + 1, 1),
            7 => (big_endian(input.slice(size_start, 2)?) + 1, 2),
            _ => (1 << size_code, 0),
        };
        let rate_bytes = match rate_code {
            12 => 1,
            13 | 14 => 2,
            _ => 0,
        };
        let is_intact = crc8(input.slice(0, size_start + size_bytes + rate_bytes + 1)?) == 0;
        let first_sample = if sync == 0xf8 { number * block_samples } else { number };
        Ok(is_intact.then_some(Self { offset: input.offset, first_sample, samples }))
    }

    fn end_sample(&self) -> u64 {
        self.first_sample + self.samples
    }
}

fn crc8(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |crc, byte| (0..8).fold(crc ^ byte, |crc, _| (crc << 1) ^ ((crc >> 7) * 0x07)))
}

#[derive(Default)]
enum Stage {
    #[default]
    Magic,
    Metadata,
    Frames,
}

#[derive(Default)]
pub struct Flac {
    stage: Stage,
    sample_rate: u64,
    block_samples: u64,
    /// The number of the sample after the last frame, and how many have played by then.
    next_sample: u64,
    played_samples: u64,
    /// A header out of sequence, which counts if the next one continues it.
    candidate: Option<Frame>,
}

impl Flac {
    fn metadata(&mut self, input: Input) -> Step {
        let header = input.slice(0, 4)?;
        if header[0] & !LAST_BLOCK_FLAG == STREAM_INFO {
            let info = input.slice(4, 13)?;
            self.block_samples = big_endian(&info[2..4]);
            self.sample_rate = big_endian(&info[10..]) >> 4;
        }
        if self.sample_rate == 0 {
            return Err(Halt::Done);
        }
        if header[0] & LAST_BLOCK_FLAG != 0 {
            self.stage = Stage::Frames;
        }
        Ok(4 + big_endian(&header[1..]))
    }

    fn frame(&mut self, frame: Frame, timeline: &mut Timeline) {
        if frame.first_sample != self.next_sample {
            let previous = self.candidate.replace(frame);
            let Some(previous) = previous.filter(|previous| previous.end_sample() == frame.first_sample) else {
                return;
            };
            let gap = previous.first_sample.saturating_sub(self.next_sample);
            if !timeline.is_empty() && gap <= GAP_SECONDS_MAX * self.sample_rate {
                self.played_samples += gap;
            }
            self.play(previous, timeline);
        }
        self.play(frame, timeline);
    }

    fn play(&mut self, frame: Frame, timeline: &mut Timeline) {
        timeline.packet(Kind::Audio, frame.offset, micros(self.played_samples, self.sample_rate));
        self.played_samples += frame.samples;
        timeline.extend(frame.offset, micros(self.played_samples, self.sample_rate));
        self.next_sample = frame.end_sample();
        self.candidate = None;
    }
}

impl Parser for Flac {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        match self.stage {
            Stage::Magic => {
                self.stage = Stage::Metadata;
                Ok(4)
            }
            Stage::Metadata => self.metadata(input),
            Stage::Frames => {
                if let Some(frame) = Frame::read(input, self.block_samples)? {
                    self.frame(frame, timeline);
                }
                input.search(timeline.search_limit(), |byte| byte == 0xff)
            }
        }
    }
}
