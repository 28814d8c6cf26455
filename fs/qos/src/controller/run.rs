//! A series of reads that stay near each other: their class, and what to fetch ahead of them.
//!
//! A short run is interactive. A longer one is a stream unless it races ahead of playback, and is bulk otherwise.

use std::ops::Range;

use super::course::Course;
use super::memory::MIB;
use crate::lookahead::Lookahead;
use crate::playback::Playback;
use crate::request::{Class, Flow};

/// A run of this much, or of one second, is more than a probe of a header.
const PROBE_BYTES: u64 = MIB / 2;
/// So are this many reads over this many seconds of playback, as by a reader of only the sound.
const PROBE_READS: u32 = 6;
const PROBE_S: f64 = 2.0;
/// A run of an untimed file is interactive for this long, which covers pictures and documents.
const INTERACTIVE_BYTES: u64 = 2 * MIB;
const FIRST_READ_AHEAD_BYTES: u64 = 256 << 10;
const MIN_REACH_BYTES: u64 = 256 << 10;
/// Servers read several requests' worth at once on many threads, so their reads arrive this far out of order.
const REACH_IN_READS: u64 = 16;
/// The tracks of one moment commonly lie this far apart.
const INTERLEAVE_S: f64 = 2.0;
/// For each second that a viewer has played, it is fetched this many further ahead, where memory is spare.
const SPARE_GROWTH: f64 = 4.0;

#[derive(Default)]
pub(super) struct Run {
    pub number: u64,
    start: u64,
    /// The end of its furthest read.
    position: u64,
    /// Where the latest read started; what lies before it is spent.
    latest_start: u64,
    bytes: u64,
    reads: u32,
    /// The kernel splits a read into an unaligned buffer, so a long one may be followed by a sliver.
    longest_read_bytes: u64,
    /// Whether the latest read passed over more than reordering explains.
    has_skipped: bool,
    /// Everything from the position to here has been requested.
    requested_until: u64,
    /// What has been requested from here on is for safety, and can be given up.
    spare_from: u64,
    /// For its reads before it had a playback, and until when.
    waited_s: f64,
    last_reply_s: f64,
    pub playback: Option<Playback>,
    pub last_read_s: f64,
    /// Of the file before, if it carries on a copy of that.
    pub copied_before_bytes: u64,
}

/// One read, and what is known of its handle.
#[derive(Clone, Copy)]
pub(super) struct Visit<'a> {
    pub now_s: f64,
    pub read: &'a Range<u64>,
    /// `None` if the handle is to be no stream.
    pub course: Option<Course<'a>>,
    pub is_continuous: bool,
    /// Whether it is a cache's read-ahead.
    pub is_ahead_of_program: bool,
    /// Whether starts are put off, or slow.
    pub is_pressed: bool,
    pub is_large: bool,
    /// The daemon could not take requests from then until just now.
    pub unheard_since_s: Option<f64>,
}

/// How a reader is to be served.
#[derive(Clone, Copy)]
pub(super) struct Service {
    pub flow: Flow,
    /// Its place in the order of admission, if it has been admitted.
    pub slot: Option<u64>,
    /// For a handle's first read, if that is not to wait among the probes.
    pub start_deadline_s: Option<f64>,
    /// How long a start may take, if that is longer than usual.
    pub put_off_s: Option<f64>,
    pub is_large: bool,
    pub is_ahead_of_program: bool,
    pub lookahead: Lookahead,
    /// How much further ahead a proven viewer may be fetched.
    pub spare_s: f64,
    pub read_ahead_limit_bytes: u64,
}

/// How soon a reader will want some data.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Need {
    None,
    /// It was fetched to ride out a pause of a disk, and there is time to fetch it again.
    Later,
    Soon,
}

impl Run {
    pub fn new(number: u64, start: u64, playback: Option<Playback>) -> Self {
        Self { number, start, position: start, latest_start: start, playback, ..Self::default() }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_more_than_a_probe(&self) -> bool {
        self.bytes > PROBE_BYTES
    }

    /// Whether it began nearer to the start of the file than to where it is, or has played.
    pub fn has_come_far(&self) -> bool {
        self.start <= self.position / 2 || self.is_paced()
    }

    pub fn ahead(&self) -> Range<u64> {
        self.latest_start..self.requested_until.max(self.position)
    }

    pub fn has_lookahead(&self) -> bool {
        self.requested_until > self.position
    }

    pub fn need(&self, range: &Range<u64>) -> Need {
        match range.end > self.ahead().start && range.start < self.ahead().end {
            false => Need::None,
            true if range.start >= self.spare_from.max(self.position) => Need::Later,
            true => Need::Soon,
        }
    }

    /// What was requested from `offset` on must be requested again.
    pub fn replan_from(&mut self, offset: u64) {
        self.requested_until = self.requested_until.min(offset);
    }

    fn reordering_bytes(&self, read: &Range<u64>) -> u64 {
        (REACH_IN_READS * self.longest_read_bytes.max(read.end - read.start)).max(MIN_REACH_BYTES)
    }

    /// Whether a read belongs to it.
    pub fn is_near(&self, read: &Range<u64>, course: Option<Course<'_>>) -> bool {
        let speed = match &self.playback {
            Some(playback) if playback.is_timed() || playback.is_paced() => playback.clock_speed(),
            None if read.start > self.position && course.is_some_and(Course::is_timed) => 1.0,
            _ => 0.0,
        };
        let interleave = course.map_or(0.0, |course| INTERLEAVE_S * speed * course.bytes_per_s() as f64);
        read.start.abs_diff(self.position) <= self.reordering_bytes(read).max(interleave as u64)
    }

    /// How much of a film is given to a reader that may be a scanner. While starts are put off that is less than its first
    /// second, or a player of a low rate would begin before it had been admitted.
    fn probe_bytes(&self, course: Course<'_>, is_pressed: bool) -> u64 {
        if is_pressed && self.start == 0 { PROBE_BYTES.min(course.fragment(0).end / 2) } else { PROBE_BYTES }
    }

    fn is_probe(&self, course: Course<'_>, is_pressed: bool) -> bool {
        let is_sparse =
            self.reads >= PROBE_READS && course.time_at(self.position) - course.time_at(self.start) >= PROBE_S;
        let bytes = match course {
            Course::Timed(_) => self.probe_bytes(course, is_pressed).min(course.bytes_per_s()).max(1),
            // It may be a segment, whose successors will show the reader's pace.
            Course::Untimed { .. } if !course.presumes_viewers() => 0,
            Course::Untimed { .. } => PROBE_BYTES,
        };
        self.bytes < bytes && !(is_sparse && course.is_timed())
    }

    pub fn handle_read(&mut self, visit: Visit<'_>) {
        let Visit { now_s, read, course, .. } = visit;
        // The file has been timed, or has lost its map.
        self.playback.take_if(|playback| course.is_none_or(|course| course.is_timed() != playback.is_timed()));
        if let Some(course) = course {
            // A player would begin with the answer to this read, and the rest would be put off.
            let completes_start = (visit.is_pressed && visit.is_large && course.is_timed() && self.start == 0)
                && read.end >= course.fragment(0).end;
            let is_probe = self.is_probe(course, visit.is_pressed) && !completes_start;
            if self.playback.is_none() && (!is_probe || visit.is_continuous) {
                let start_s = course.time_at(read.start.saturating_sub(self.bytes));
                let is_presumed = course.presumes_viewers() || visit.is_continuous;
                self.playback = Some(Playback::within(now_s, start_s, course.speeds(), is_presumed, self.waited_s));
            }
            if let Some(playback) = &mut self.playback {
                visit.unheard_since_s.inspect(|&since_s| playback.handle_unheard(since_s, now_s));
                let handle =
                    if visit.is_ahead_of_program { Playback::handle_read_ahead } else { Playback::handle_read };
                handle(playback, now_s, course.time_at(read.start), course.time_at(read.end));
            }
        }
        self.has_skipped = read.start > self.position + self.reordering_bytes(read);
        (self.bytes, self.reads) = (self.bytes + (read.end - read.start), self.reads.saturating_add(1));
        self.longest_read_bytes = self.longest_read_bytes.max(read.end - read.start);
        self.position = self.position.max(read.end);
        (self.latest_start, self.last_read_s) = (read.start, now_s);
    }

    pub fn handle_reply(&mut self, now_s: f64, asked_s: f64, from_s: f64) {
        self.waited_s += (now_s - asked_s.max(std::mem::replace(&mut self.last_reply_s, now_s))).max(0.0);
        self.playback.iter_mut().for_each(|playback| playback.handle_reply(now_s, asked_s, from_s));
    }

    pub fn is_playing(&self) -> bool {
        self.playback.as_ref().is_some_and(Playback::is_playing)
    }

    pub fn is_paced(&self) -> bool {
        self.playback.as_ref().is_some_and(Playback::is_paced)
    }

    /// Whether it reads on and on with no use for what it has passed.
    pub fn is_copying(&self) -> bool {
        !self.is_playing() && self.bytes > INTERACTIVE_BYTES
    }

    pub fn copied_bytes(&self) -> u64 {
        if self.is_copying() { self.bytes } else { 0 }
    }

    /// Its playback, if that is what it is fetched by.
    fn leading_playback(&self, service: Service) -> Option<&Playback> {
        let is_served = |playback: &Playback| playback.is_timed() || (service.slot.is_some() && playback.is_playing());
        self.playback.as_ref().filter(|playback| is_served(playback) && !playback.is_far_ahead())
    }

    /// How much earlier than need be it is fetched.
    fn spare_s(playback: &Playback, service: Service) -> f64 {
        let is_proven = service.slot.is_some() && playback.is_paced() && !playback.is_doubtful();
        if is_proven { service.spare_s.min(SPARE_GROWTH * playback.played_s()) } else { 0.0 }
    }

    /// Spare look-ahead is no safety while it waits in a queue, so it is due that much earlier, though never at once.
    pub fn deadline_s(&self, playback: &Playback, position_s: f64, service: Service) -> f64 {
        if let Some(put_off_s) = service.put_off_s.filter(|_| playback.is_priming(position_s) && !playback.has_sought())
        {
            return self.last_read_s + put_off_s;
        }
        let deadline_s = playback.deadline_s(position_s);
        deadline_s.min((deadline_s - Self::spare_s(playback, service)).max(self.last_read_s + service.lookahead.low_s))
    }

    /// The class for data that is played from `position_s` on.
    pub fn class(&self, position_s: f64, service: Service) -> Class {
        if let Some(deadline_s) = service.start_deadline_s {
            return Class::Continuous { deadline_s };
        }
        let is_timed = self.playback.as_ref().is_some_and(Playback::is_timed);
        match self.leading_playback(service).filter(|_| service.slot.is_some()) {
            Some(playback) => Class::Continuous { deadline_s: self.deadline_s(playback, position_s, service) },
            None if is_timed && service.put_off_s.is_some() && service.is_large => Class::Bulk(service.flow),
            None if self.bytes > if is_timed { PROBE_BYTES } else { INTERACTIVE_BYTES } => Class::Bulk(service.flow),
            None if !is_timed && service.is_large && self.bytes < FIRST_READ_AHEAD_BYTES => Class::Probe,
            None => Class::Interactive,
        }
    }

    /// How far ahead it is fetched at least, if it is an admitted stream that is known to play.
    pub fn proven_low_s(&self, service: Service) -> Option<f64> {
        let playback =
            self.leading_playback(service).filter(|playback| service.slot.is_some() && playback.is_paced())?;
        Some(service.lookahead.low_s + Self::spare_s(playback, service))
    }

    /// What to request now, ahead of the read that has just been handled.
    pub fn plan(&mut self, size: u64, course: Option<Course<'_>>, service: Service) -> Vec<(Range<u64>, Class)> {
        let from = self.requested_until.max(self.position);
        let (mut plan, spare_from) = match (self.leading_playback(service), course) {
            (Some(playback), Some(course)) => self.plan_stream(from..size, playback, course, service),
            _ => (Vec::from_iter(self.plan_read_ahead(from..size, course, service)), u64::MAX),
        };
        plan.retain(|(range, _)| !range.is_empty());
        (self.requested_until, self.spare_from) = (plan.last().map_or(from, |(range, _)| range.end), spare_from);
        plan
    }

    /// Also returns where the spare part of the look-ahead begins.
    fn plan_stream(
        &self,
        rest: Range<u64>,
        playback: &Playback,
        course: Course<'_>,
        service: Service,
    ) -> (Vec<(Range<u64>, Class)>, u64) {
        // A cache asks for all of its next piece at once.
        let next_piece_bytes = if service.is_ahead_of_program { self.longest_read_bytes } else { 0 };
        let position_s = course.time_at(rest.end.min(self.position + next_piece_bytes));
        let lookahead = if playback.is_doubtful() { service.lookahead.brief() } else { service.lookahead };
        let (spare_s, held_s) = (Self::spare_s(playback, service), lookahead.low_s + lookahead.window_rounds as f64);
        let spare_from = match spare_s > 0.0 {
            true => course.fragment((position_s + held_s * playback.clock_speed()) as usize).end,
            false => u64::MAX,
        };
        if rest.is_empty() {
            return (Vec::new(), spare_from);
        }
        // The look-ahead is counted from the end of the spare part.
        let (from_s, requested_s) = (position_s + spare_s * playback.clock_speed(), course.time_at(rest.start));
        let rounds = lookahead.next_rounds(playback, service.slot, from_s, requested_s, course.second_at(rest.start));
        // A wrong time map may put most of a file into one second.
        let booked_bytes = service.slot.map_or(0.0, |_| (held_s + spare_s) * playback.clock_speed());
        let booked_bytes = (booked_bytes * course.bytes_per_s() as f64) as u64;
        let least_bytes = 2 * service.read_ahead_limit_bytes + 16 * course.bytes_per_s().min(MIB);
        let limit = self.position + least_bytes.max(2 * booked_bytes);
        let ranges = (rounds.start..rounds.end.min(course.seconds())).map(|second| course.fragment(second));
        let ranges = ranges.map(|fragment| fragment.start.max(rest.start)..fragment.end.min(limit));
        (ranges.map(|range| (range.clone(), self.class(course.time_at(range.start), service))).collect(), spare_from)
    }

    fn plan_read_ahead(
        &self,
        rest: Range<u64>,
        course: Option<Course<'_>>,
        service: Service,
    ) -> Option<(Range<u64>, Class)> {
        // Each step of a growing read-ahead waits for other copies' turns, so a copy does not begin again with each file.
        let carries_on =
            service.is_large && self.copied_before_bytes > 0 && self.bytes == self.position && !self.is_playing();
        let distance = match (self.reads, self.latest_start) {
            _ if carries_on => (4 * self.bytes.max(self.copied_before_bytes)).min(service.read_ahead_limit_bytes),
            // Enough for a probe, so that a viewer's next request is for its first fragments.
            _ if course.is_some_and(Course::is_timed) && self.playback.is_none() && self.bytes == self.position => {
                let is_pressed = service.put_off_s.is_some();
                course.map_or(0, |course| self.probe_bytes(course, is_pressed)).saturating_sub(self.position)
            }
            (1, 0) => FIRST_READ_AHEAD_BYTES,
            (1, _) => 0,
            _ if self.is_copying() => (4 * self.bytes).min(service.read_ahead_limit_bytes),
            _ if self.has_skipped => 0,
            _ => self.bytes.min(service.read_ahead_limit_bytes),
        };
        let range = rest.start..rest.end.min(self.position + distance);
        let class = if carries_on { Class::Bulk(service.flow) } else { self.class(0.0, service) };
        (rest.start - self.position < distance / 2).then_some((range, class))
    }
}
