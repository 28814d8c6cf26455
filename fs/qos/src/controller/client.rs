//! One open handle, and what its reads and writes have shown.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::reader::Reader;
use super::snapshot::Intent;
use crate::playback::Playback;
use crate::recording::Pace;

/// Two of the kernel's largest pieces, of speech at 56 kbit/s.
const MAX_UNREAD_S: f64 = 300.0;

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct HandleId {
    pub file: u64,
    pub serial: u64,
}

impl HandleId {
    pub(super) fn all_of(file: u64) -> RangeInclusive<Self> {
        Self { file, serial: 0 }..=Self { file, serial: u64::MAX }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub writable: bool,
    pub intent: Intent,
    /// Who opened it, unless that is root or the owner of the mount.
    pub guest: Option<u32>,
    /// The process that opened it, or one of its threads.
    pub opener: Option<u32>,
}

/// What sends a handle's reads. Each is further from the program than the one before.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Requester {
    Program,
    /// It asks for the next piece when the program begins on the last, and a piece may be half a minute of music.
    PageCache,
    /// It asks for another machine's page cache, and closes the file between requests.
    FileServer,
}

pub(super) struct Client {
    pub opening: Opening,
    pub requester: Requester,
    pub reader: Reader,
    pub pace: Pace,
    pub last_write_s: f64,
    /// A stream lingers for a while after its handle is closed, for the next handle to carry on.
    pub closed_s: Option<f64>,
}

pub(super) type Clients = BTreeMap<HandleId, Client>;

impl Client {
    pub fn new(opening: Opening) -> Self {
        let (reader, pace) = Default::default();
        Self { opening, requester: Requester::Program, reader, pace, last_write_s: 0.0, closed_s: None }
    }

    pub fn is_recording(&self) -> bool {
        self.pace.steady_bytes_per_s().is_some()
    }

    /// Whether its reader calls for a reservation.
    pub fn is_viewing(&self) -> bool {
        self.reader.is_playing() || (self.opening.intent == Intent::Continuous && self.reader.playback.is_some())
    }

    /// When its program will have read all that was asked for it.
    fn read_until_s(&self) -> f64 {
        self.reader.last_read_s + self.reader.playback.as_ref().map_or(0.0, Playback::unread_s).min(MAX_UNREAD_S)
    }

    pub fn idle_s(&self, now_s: f64) -> f64 {
        now_s - if self.is_viewing() { self.read_until_s() } else { self.reader.last_read_s }.max(self.last_write_s)
    }

    /// How long it has been closed. A file server's closing does not mean that the program has done with what it got.
    pub fn closed_for_s(&self, now_s: f64) -> Option<f64> {
        let closed_s = self.closed_s?;
        Some(now_s - if self.requester == Requester::FileServer { closed_s.max(self.read_until_s()) } else { closed_s })
    }
}
