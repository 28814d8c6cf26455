//! One open handle, and what its reads and writes have shown.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::reader::Reader;
use super::snapshot::Intent;
use crate::recording::Pace;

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

pub(super) struct Client {
    pub opening: Opening,
    pub reader: Reader,
    pub pace: Pace,
    pub last_write_s: f64,
    /// A stream lingers for a while after its handle is closed, for the next handle to carry on.
    pub closed_s: Option<f64>,
}

pub(super) type Clients = BTreeMap<HandleId, Client>;

impl Client {
    pub fn new(opening: Opening) -> Self {
        Self { opening, reader: Reader::default(), pace: Pace::default(), last_write_s: 0.0, closed_s: None }
    }

    pub fn is_recording(&self) -> bool {
        self.pace.steady_bytes_per_s().is_some()
    }

    /// Whether its reader calls for a reservation.
    pub fn is_viewing(&self) -> bool {
        self.reader.is_playing() || (self.opening.intent == Intent::Continuous && self.reader.playback.is_some())
    }

    pub fn idle_s(&self, now_s: f64) -> f64 {
        now_s - self.reader.last_read_s.max(self.last_write_s)
    }
}
