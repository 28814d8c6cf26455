//! Follows one handle's writes: their pace, and how long they wait.

use super::snapshot::File;
use crate::margin::{Margin, Stall};
use crate::recording::Pace;

/// A write that takes longer may cost a recorder some of what it captures.
const LONGEST_WAIT_S: f64 = 0.2;
/// A writer that has been silent for this long is taken to be silent for as long again.
const RESTING_S: f64 = 0.5;
/// A smaller file is no segment of a recording.
const LEAST_SEGMENT_BYTES: u64 = 8 << 10;

#[derive(Default)]
pub(super) struct Writer {
    pub pace: Pace,
    pub first_write_s: Option<f64>,
    /// Whether that came a segment's time after the first write to the file before.
    pub is_spaced: bool,
    pub last_write_s: f64,
    appended_bytes: u64,
    /// While a write waits: until when that has been counted.
    counted_s: Option<f64>,
    margin: Margin,
}

impl Writer {
    /// A write has waited since `since_s`, unless it was known to wait already.
    pub fn handle_wait(&mut self, since_s: f64) {
        if self.counted_s.is_none() {
            self.counted_s = Some(since_s.max(self.last_write_s));
            self.margin.reset(LONGEST_WAIT_S);
        }
    }

    /// The write that comes next could not be received since then. That is no stall for a writer that was resting.
    pub fn handle_unheard(&mut self, since_s: f64) {
        if self.first_write_s.is_some() {
            self.handle_wait(
                since_s + if since_s - self.last_write_s > RESTING_S { since_s - self.last_write_s } else { 0.0 },
            );
        }
    }

    fn pass_time(&mut self, now_s: f64) {
        if let Some(counted_s) = &mut self.counted_s {
            let waited_s = (now_s - std::mem::replace(counted_s, now_s)).max(0.0);
            self.margin.wait(waited_s);
            self.pace.handle_wait(waited_s);
        }
    }

    pub fn handle_reply(&mut self, now_s: f64) {
        self.pass_time(now_s);
        self.margin.gain(0.0);
        (self.counted_s, self.last_write_s) = (None, now_s);
    }

    /// Whoever has asked for a reservation is believed to record at any pace.
    pub fn handle_write(&mut self, now_s: f64, appended_bytes: u64, file: &dyn File, is_continuous: bool) {
        self.handle_reply(now_s);
        self.first_write_s.get_or_insert(now_s);
        self.appended_bytes += appended_bytes;
        let timeline = file.timeline().filter(|timeline| timeline.seconds() > 1);
        let media_rate = timeline.map(|timeline| timeline.bytes_per_s() as f64).or(file.stated_bytes_per_s());
        let media_rate = media_rate.map(|rate| if is_continuous { Pace::any_usual_pace_of(rate) } else { rate });
        self.pace.handle_write(now_s, appended_bytes, media_rate);
    }

    pub fn take_stall(&mut self, now_s: f64) -> Option<Stall> {
        self.pass_time(now_s);
        self.margin.take_stall()
    }

    pub fn is_waiting(&self) -> bool {
        self.counted_s.is_some()
    }

    pub fn is_recording(&self) -> bool {
        self.pace.steady_bytes_per_s().is_some()
    }

    pub fn has_written_a_segment(&self) -> bool {
        self.appended_bytes >= LEAST_SEGMENT_BYTES
    }
}
