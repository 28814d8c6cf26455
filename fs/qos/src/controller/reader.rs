//! Follows one handle's reads, and decides their class and what to fetch ahead of them.
//!
//! A run is a series of reads that stay near each other. A short run is interactive. A longer one is a stream if the file
//! is timed and the reader does not race ahead of playback, and is bulk otherwise.

use std::ops::Range;

use super::memory::MIB;
use super::snapshot::{Intent, Timeline};
use crate::lookahead::Lookahead;
use crate::playback::Playback;
use crate::request::{Class, Flow};

/// A run of this much, or of one second, is more than a probe of a header.
const PROBE_BYTES: u64 = MIB / 2;
/// A run of an untimed file is interactive for this long, which covers pictures and documents.
const INTERACTIVE_BYTES: u64 = 2 * MIB;
const FIRST_READ_AHEAD_BYTES: u64 = 256 << 10;
const MIN_REACH_BYTES: u64 = 256 << 10;
/// Servers read several requests' worth at once on many threads, so their reads arrive this far out of order.
const REACH_IN_READS: u64 = 16;

#[derive(Default)]
pub(super) struct Reader {
    /// The end of the furthest read of this run.
    position: u64,
    /// Where the latest read started; what lies before it is spent.
    latest_start: u64,
    run_bytes: u64,
    /// Of this run. The kernel splits a read into an unaligned buffer, so a long one may be followed by a sliver.
    longest_read_bytes: u64,
    /// Everything from the position to here has been requested.
    requested_until: u64,
    /// Whether its reads are a cache's read-ahead.
    pub is_ahead_of_program: bool,
    pub playback: Option<Playback>,
    pub last_read_s: f64,
}

/// How a reader is to be served.
#[derive(Clone, Copy)]
pub(super) struct Service {
    pub flow: Flow,
    /// Its place in the order of admission, if it has been admitted.
    pub slot: Option<u64>,
    pub is_large: bool,
    pub lookahead: Lookahead,
    pub read_ahead_limit_bytes: u64,
}

impl Reader {
    pub fn has_read(&self) -> bool {
        self.run_bytes > 0
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn ahead(&self) -> Range<u64> {
        self.latest_start..self.requested_until.max(self.position)
    }

    pub fn has_lookahead(&self) -> bool {
        self.requested_until > self.position
    }

    pub fn awaits(&self, range: &Range<u64>) -> bool {
        range.end > self.ahead().start && range.start < self.ahead().end
    }

    /// What was requested from `offset` on must be requested again.
    pub fn replan_from(&mut self, offset: u64) {
        self.requested_until = self.requested_until.min(offset);
    }

    /// What it has requested as bulk is raised to its new class by being requested again.
    pub fn handle_admission(&mut self) {
        self.replan_from(0);
        self.playback.iter_mut().for_each(Playback::handle_admission);
    }

    /// Whether a read belongs to the present run.
    pub fn is_near(&self, read: &Range<u64>, timeline: Option<&dyn Timeline>) -> bool {
        // The tracks of one moment may lie a second or two apart.
        let interleave = timeline.filter(|_| self.playback.is_some()).map_or(0, |timeline| 2 * timeline.bytes_per_s());
        let longest_read_bytes = self.longest_read_bytes.max(read.end - read.start);
        let reach = (REACH_IN_READS * longest_read_bytes).max(interleave).max(MIN_REACH_BYTES);
        self.has_read() && read.start.abs_diff(self.position) <= reach
    }

    pub fn handle_read(&mut self, now_s: f64, read: &Range<u64>, intent: Intent, timeline: Option<&dyn Timeline>) {
        let timeline = timeline.filter(|_| intent != Intent::Discrete);
        if !self.is_near(read, timeline) {
            // Only a proven viewer keeps its stream across a jump. A prober or a seeder starts afresh each time.
            let playback = self.playback.take().filter(|playback| playback.is_paced() || intent == Intent::Continuous);
            *self = Self { playback, is_ahead_of_program: self.is_ahead_of_program, ..Self::default() };
            if let (Some(playback), Some(timeline)) = (&mut self.playback, timeline) {
                playback.handle_seek(now_s, timeline.time_at(read.start));
            }
        }
        match timeline {
            None => self.playback = None,
            Some(timeline) => {
                let from_s = timeline.time_at(read.start);
                let is_probe = self.run_bytes < PROBE_BYTES.min(timeline.bytes_per_s()).max(1);
                if self.playback.is_none() && (!is_probe || intent == Intent::Continuous) {
                    let run_start_s = timeline.time_at(read.start.saturating_sub(self.run_bytes));
                    self.playback = Some(Playback::new(now_s, run_start_s));
                }
                if let Some(playback) = &mut self.playback {
                    let handle =
                        if self.is_ahead_of_program { Playback::handle_read_ahead } else { Playback::handle_read };
                    handle(playback, now_s, from_s, timeline.time_at(read.end));
                }
            }
        }
        self.run_bytes += read.end - read.start;
        self.longest_read_bytes = self.longest_read_bytes.max(read.end - read.start);
        self.position = self.position.max(read.end);
        (self.latest_start, self.last_read_s) = (read.start, now_s);
    }

    pub fn is_playing(&self) -> bool {
        self.playback.as_ref().is_some_and(Playback::is_playing)
    }

    pub fn is_paced(&self) -> bool {
        self.playback.as_ref().is_some_and(Playback::is_paced)
    }

    pub fn is_consuming(&self) -> bool {
        self.playback.as_ref().is_some_and(Playback::is_consuming)
    }

    /// Whether it reads on and on with no use for what it has passed.
    pub fn is_copying(&self) -> bool {
        !self.is_playing() && self.run_bytes > INTERACTIVE_BYTES
    }

    /// The class for data that is played from `position_s` on.
    pub fn class(&self, position_s: f64, service: Service) -> Class {
        match &self.playback {
            Some(playback) if service.slot.is_some() && !playback.is_far_ahead() => {
                Class::Continuous { deadline_s: playback.deadline_s(position_s) }
            }
            Some(_) if self.run_bytes > PROBE_BYTES => Class::Bulk(service.flow),
            None if self.run_bytes > INTERACTIVE_BYTES => Class::Bulk(service.flow),
            None if service.is_large && self.run_bytes < FIRST_READ_AHEAD_BYTES => Class::Probe,
            _ => Class::Interactive,
        }
    }

    /// What to request now, ahead of the read that has just been handled.
    pub fn plan(&mut self, size: u64, timeline: Option<&dyn Timeline>, service: Service) -> Vec<(Range<u64>, Class)> {
        let from = self.requested_until.max(self.position);
        let mut plan = Vec::new();
        match (self.playback.as_ref().filter(|playback| !playback.is_far_ahead()), timeline) {
            _ if from >= size => {}
            (Some(playback), Some(timeline)) => {
                // A cache asks for all of its next piece at once.
                let next_piece_bytes = if self.is_ahead_of_program { self.longest_read_bytes } else { 0 };
                let position_s = timeline.time_at(size.min(self.position + next_piece_bytes));
                let requested_s = timeline.time_at(from);
                let rounds = service.lookahead.next_rounds(
                    playback,
                    service.slot,
                    position_s,
                    requested_s,
                    timeline.second_at(from),
                );
                for second in rounds.start..rounds.end.min(timeline.seconds()) {
                    // A wrong time map may put most of a file into one second.
                    let limit =
                        self.position + 2 * service.read_ahead_limit_bytes + 16 * timeline.bytes_per_s().min(MIB);
                    let fragment = timeline.fragment(second);
                    let range = fragment.start.max(from)..fragment.end.min(limit);
                    plan.push((range.clone(), self.class(timeline.time_at(range.start), service)));
                }
            }
            _ => {
                let is_first_read = self.run_bytes == self.position - self.latest_start;
                let distance = match (is_first_read, self.latest_start) {
                    // Enough for a probe, so that a viewer's next request is for its first fragments.
                    (_, _) if timeline.is_some() && self.playback.is_none() && self.run_bytes == self.position => {
                        PROBE_BYTES.saturating_sub(self.position)
                    }
                    (true, 0) => FIRST_READ_AHEAD_BYTES,
                    (true, _) => 0,
                    (false, _) if self.is_copying() => (4 * self.run_bytes).min(service.read_ahead_limit_bytes),
                    (false, _) => self.run_bytes.min(service.read_ahead_limit_bytes),
                };
                if from - self.position < distance / 2 {
                    plan.push((from..size.min(self.position + distance), self.class(0.0, service)));
                }
            }
        }
        plan.retain(|(range, _)| !range.is_empty());
        self.requested_until = plan.last().map_or(from, |(range, _)| range.end);
        plan
    }
}

#[cfg(test)]
mod tests;
