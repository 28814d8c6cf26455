//! Recognises a container by its first bytes.

use super::avi::Avi;
use super::flac::Flac;
use super::matroska::{self, Matroska};
use super::mp3::{self, Mp3};
use super::mp4::{self, Mp4};
use super::ogg::Ogg;
use super::parser::Parser;
use super::program_stream::ProgramStream;
use super::transport_stream::TransportStream;
use super::wav::Wav;
use crate::input::{Halt, Input};

/// A capture of a broadcast may begin in the middle of an MP3 frame.
const MP3_LEAD_IN_MAX: usize = 1500;

/// `tagged` says that an ID3 tag came before `input`.
pub fn recognise(input: Input, tagged: bool) -> Result<Box<dyn Parser>, Halt> {
    let head = input.slice(0, 12)?;
    Ok(match (&head[..4], &head[8..]) {
        (b"\x1a\x45\xdf\xa3", _) if matroska::has_doc_type(input)? => Box::new(Matroska::new()),
        (b"RIFF", b"AVI ") => Box::new(Avi::default()),
        (b"RIFF" | b"RF64" | b"BW64", b"WAVE") => Box::new(Wav::default()),
        (b"fLaC", _) => Box::new(Flac::default()),
        (b"OggS", _) if head[4] == 0 => Box::new(Ogg::new()),
        (b"\0\0\x01\xba", _) => Box::new(ProgramStream::new()),
        _ if mp4::is_first_box(head) => Box::new(Mp4::new()),
        _ if mp3::is_frame_run(input, 0)? => Box::new(Mp3::default()),
        _ => return recognise_mid_stream(input, tagged),
    })
}

/// Formats that have no file header, and so may begin anywhere.
fn recognise_mid_stream(input: Input, tagged: bool) -> Result<Box<dyn Parser>, Halt> {
    // Asked for at once, or small pushes would have the searches below repeated for every byte.
    input.slice(0, MP3_LEAD_IN_MAX + 2)?;
    if let Some(stream) = TransportStream::recognise(input)? {
        return Ok(Box::new(stream));
    }
    // Taggers leave any amount of padding, which the parser searches through.
    if tagged {
        return Ok(Box::new(Mp3::default()));
    }
    for start in 1..MP3_LEAD_IN_MAX {
        if mp3::is_frame_run(input, start)? {
            return Ok(Box::new(Mp3::default()));
        }
    }
    Err(Halt::Done)
}
