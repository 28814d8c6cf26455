//! Container scanners: bytes in, time map out.
//!
//! A [`Scanner`] recognises a media file by its content and finds the byte offset at which each second of playback
//! starts. It does no I/O and only moves forward, so the same code serves a file that is being written and one that
//! is read back. docs/media.md describes the formats and the limits.
//!
//! ```
//! let file = vec![0; 1 << 20];
//! let mut scanner = tactfs_media::Scanner::new();
//! while let Some(offset) = scanner.wanted().filter(|&offset| offset < file.len() as u64) {
//!     let rest = &file[offset as usize..];
//!     scanner.push(offset, &rest[..rest.len().min(4096)]);
//! }
//! assert_eq!(scanner.finish(file.len() as u64), None);
//! ```

mod clock;
mod formats;
mod input;
mod scanner;
mod timeline;

pub use scanner::Scanner;

/// The longest map, 14 days. The rest of a longer file belongs to its last second.
pub const MAX_SECONDS: usize = 14 * 24 * 60 * 60;

/// What a [`Scanner`] makes of the file so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Too few bytes have arrived to tell.
    Sniffing,
    /// The format is unknown, or the file turned out to hold nothing that can be timed. This is final.
    NotMedia,
    /// [`Scanner::starts`] grows as bytes arrive.
    Timing,
    /// Media whose times come only after its data, such as an MP4 with its index last.
    IndexPending,
}

/// Where each second of playback starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TimeMap {
    /// Byte offsets, one per second. Never empty; begins with 0, never falls, and stays below the file's length.
    pub starts: Vec<u64>,
    /// From the first packet to the end of the last, without jumps in the timestamps.
    pub duration_ms: u64,
}
