//! One parser per container, and the choice between them.

mod avi;
mod flac;
mod matroska;
mod mp3;
mod mp4;
mod ogg;
mod parser;
mod pes;
mod program_stream;
mod sniff;
mod transport_stream;
mod wav;

use self::parser::Parser;
use crate::input::{Input, Step};
use crate::outcome::Progress;
use crate::timeline::Timeline;

/// The parser for whatever the file turns out to be.
#[derive(Default)]
pub struct Format {
    parser: Option<Box<dyn Parser>>,
    /// An ID3 tag was skipped, so audio follows.
    tagged: bool,
}

impl Format {
    pub fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step {
        if let Some(parser) = &mut self.parser {
            return parser.step(input, timeline);
        }
        if let Some(length) = mp3::tag_length(input)? {
            self.tagged = true;
            return Ok(length);
        }
        self.parser = Some(sniff::recognise(input, self.tagged)?);
        Ok(0)
    }

    pub fn progress(&self) -> Progress {
        match &self.parser {
            Some(parser) => parser.progress(),
            None if self.tagged => Progress::Timing,
            None => Progress::Sniffing,
        }
    }
}
