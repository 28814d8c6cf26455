//! AVI, timed by counting the chunks of each stream. The indexes are not needed.
//!
//! The file is read as a flat list in which the lists of interest are entered whatever their size says. That covers
//! sizes which are patched later, and the further RIFF sections of an OpenDML file.

use super::parser::Parser;
use crate::clock::{Micros, TRACKS_MAX, micros};
use crate::input::{Halt, Input, Step, little_endian};
use crate::timeline::{Kind, Timeline};

/// An uncompressed 8K frame fits.
const CHUNK_BYTES_MAX: u64 = 256 << 20;
/// After damage, payload could pass for a chunk's name; then its size must be modest too.
const RESUME_BYTES_MAX: u64 = 4 << 20;
const STREAM_HEADER_BYTES: usize = 48;
/// What follows the stream's number in the name of a chunk of video, raw video, audio or DV.
const MEDIA_SUFFIXES: [&[u8]; 4] = [b"dc", b"db", b"wb", b"__"];

struct Stream {
    kind: Option<Kind>,
    /// A tick lasts `scale / rate` seconds.
    scale: u64,
    rate: u64,
    /// Bytes per tick for audio of constant rate; otherwise zero, and a tick is a block.
    sample_size: u64,
    /// The most bytes in an audio block; zero if each chunk is one block.
    block_size: u64,
    /// Bytes or blocks so far.
    units: u64,
}

impl Stream {
    fn new(header: &[u8]) -> Self {
        let [scale, rate, sample_size] = [20, 24, 44].map(|start| little_endian(&header[start..start + 4]));
        let (kind, sample_size) = match &header[..4] {
            _ if scale == 0 || rate == 0 => (None, 0),
            b"vids" | b"iavs" => (Some(Kind::Video), 0),
            b"auds" => (Some(Kind::Audio), sample_size),
            _ => (None, 0),
        };
        Self { kind, scale, rate, sample_size, block_size: 0, units: 0 }
    }

    fn time(&self) -> Micros {
        micros(i128::from(self.units) * i128::from(self.scale), self.rate * self.sample_size.max(1))
    }

    fn chunk(&mut self, offset: u64, size: u64, timeline: &mut Timeline) {
        let Some(kind) = self.kind else { return };
        // An empty chunk stands for a dropped frame.
        if size > 0 {
            timeline.packet(kind, offset, self.time());
        }
        self.units += match (self.sample_size, self.block_size) {
            (0, 0) => 1,
            (0, block_size) => size.div_ceil(block_size),
            _ => size,
        };
        timeline.extend(offset + 8 + size, self.time());
    }
}

#[derive(Default)]
pub struct Avi {
    streams: Vec<Stream>,
    lost: bool,
}

impl Avi {
    /// How far to move on, or `None` if no valid chunk lies here.
    fn chunk(&mut self, input: Input, timeline: &mut Timeline) -> Result<Option<u64>, Halt> {
        let (name, size) = input.slice(0, 8)?.split_at(4);
        let size = little_endian(size);
        match name {
            [tens @ b'0'..=b'9', ones @ b'0'..=b'9', ..] if MEDIA_SUFFIXES.contains(&&name[2..]) => {
                let size_max = if self.lost { RESUME_BYTES_MAX } else { CHUNK_BYTES_MAX };
                match self.streams.get_mut(usize::from((tens - b'0') * 10 + (ones - b'0'))) {
                    Some(stream) if size <= size_max => stream.chunk(input.offset, size, timeline),
                    _ => return Ok(None),
                }
            }
            _ if self.lost => return Ok(None),
            b"RIFF" => return Ok(Some(12)),
            b"LIST" if matches!(input.slice(8, 4)?, b"hdrl" | b"strl" | b"movi" | b"rec ") => return Ok(Some(12)),
            b"strh" if size >= STREAM_HEADER_BYTES as u64 && self.streams.len() < TRACKS_MAX => {
                let stream = Stream::new(input.slice(8, STREAM_HEADER_BYTES)?);
                if stream.kind == Some(Kind::Video) {
                    timeline.expect_video();
                }
                self.streams.push(stream);
            }
            b"strf" if size >= 14 => {
                if let Some(stream) = self.streams.last_mut().filter(|stream| stream.kind == Some(Kind::Audio)) {
                    // Writers that do not mean the field leave a tiny value in it.
                    let block_size = little_endian(input.slice(8 + 12, 2)?);
                    stream.block_size = if block_size > 4 { block_size } else { 0 };
                }
            }
            _ if size <= CHUNK_BYTES_MAX && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b' ') => {}
            _ => return Ok(None),
        }
        Ok(Some(8 + size.next_multiple_of(2)))
    }
}

impl Parser for Avi {
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        let length = self.chunk(input, timeline)?;
        self.lost = length.is_none();
        length.map_or_else(|| input.search(timeline.search_limit(), |byte| byte == b'0'), Ok)
    }
}
