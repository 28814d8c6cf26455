//! WAV, RF64 and BW64, timed by their constant byte rate.

use super::parser::Parser;
use crate::clock::{SECOND, micros};
use crate::input::{Halt, Input, Step, little_endian};
use crate::timeline::{Kind, Timeline};

/// The header cannot be checked against a file that is still arriving. So the map runs ahead of the bytes seen by
/// only as many again, plus this many seconds. Even a long file then takes few reads.
const LOOK_AHEAD_SECONDS: u64 = 300;
/// No codec is this slow, and a map of such a file would rival it in size.
const BYTE_RATE_MIN: u64 = 64;

#[derive(Default)]
pub struct Wav {
    byte_rate: u64,
    /// The data size in the `ds64` chunk of RF64.
    large_size: u64,
    data: Option<Data>,
}

struct Data {
    start: u64,
    /// `u64::MAX` while the recording is open-ended.
    size: u64,
    next_second: u64,
}

impl Wav {
    fn chunk(&mut self, input: Input) -> Step {
        let (name, size) = input.slice(0, 8)?.split_at(4);
        let size = little_endian(size);
        match name {
            b"RIFF" | b"RF64" | b"BW64" => return Ok(12),
            b"ds64" if size >= 16 => self.large_size = little_endian(input.slice(16, 8)?),
            b"fmt " if size >= 12 => self.byte_rate = little_endian(input.slice(16, 4)?),
            b"data" if self.byte_rate < BYTE_RATE_MIN => return Err(Halt::Done),
            b"data" => {
                // The placeholders of writers that patch the size later, or cannot. SoX and arecord use about 2 GiB.
                let size = match (size, self.large_size) {
                    (0 | 0x7fff_0000..=0x8000_0000 | 0xffff_ffff, 0) => u64::MAX,
                    (0 | 0xffff_ffff, large_size) => large_size,
                    _ => size,
                };
                self.data = Some(Data { start: input.offset + 8, size, next_second: 0 });
                return Ok(8);
            }
            _ if !name.iter().all(|byte| (b' '..=b'~').contains(byte)) => return Err(Halt::Done),
            _ => {}
        }
        Ok(8 + size.next_multiple_of(2))
    }
}

impl Parser for Wav {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        let Some(data) = &mut self.data else { return self.chunk(input) };
        input.byte(0)?;
        let first = data.next_second;
        data.next_second = 2 * first + LOOK_AHEAD_SECONDS;
        let reach = (data.next_second * self.byte_rate).min(data.size);
        for second in first..reach.div_ceil(self.byte_rate) {
            timeline.packet(Kind::Audio, data.start + second * self.byte_rate, second as i64 * SECOND);
        }
        timeline.extend(data.start + reach, micros(reach, self.byte_rate));
        if reach == data.size { Err(Halt::Done) } else { Ok(data.start + reach - input.offset) }
    }
}
