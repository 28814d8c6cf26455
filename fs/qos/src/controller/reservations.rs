//! Which streams the disks have promised to carry.

use std::collections::{BTreeMap, VecDeque};

use super::capacity::{Capacity, Claim, Headroom, Shortage};
use super::client::{Clients, HandleId};
use super::course::Course;
use super::snapshot::File;
use crate::admission::Demand;

/// A recording's segments are remembered for longer than their data can wait to be written.
const MAX_EARLIER_FILES: usize = 64;
/// A stream that has been going without a reservation has nothing in hand when it gets one.
const RECOVERY_S: f64 = 5.0;
/// How much of a series' rate each new segment decides.
const SEGMENT_WEIGHT: f64 = 0.25;

pub(super) struct Stream {
    claim: Claim,
    /// Of its reader, as it is booked.
    pub speed: f64,
    /// Whether that is along a time map.
    is_timed: bool,
    /// It could as well be a copy, so it gives way to those that could not.
    is_doubtful: bool,
    /// Since when it has been promised that it will not stall, if it ever was.
    promised_s: Option<f64>,
    /// Of a recording in segments, the latest last.
    earlier_files: VecDeque<u64>,
    pub is_recording: bool,
    /// Held until its handle is closed.
    pub explicit: bool,
    /// Its place in the order of admission.
    pub admitted: Option<u64>,
    pub asked_s: f64,
    pub glitches: u64,
}

impl Stream {
    pub fn bytes_per_s(&self) -> f64 {
        self.claim.bytes_per_s()
    }

    pub fn is_cached(&self) -> bool {
        self.claim.is_cached
    }

    fn new(claim: Claim, is_recording: bool, is_timed: bool) -> Self {
        let (is_doubtful, promised_s, earlier_files, explicit, admitted, glitches) = Default::default();
        let (speed, asked_s) = (1.0, f64::NEG_INFINITY);
        Self {
            claim,
            speed,
            is_timed,
            is_doubtful,
            promised_s,
            earlier_files,
            is_recording,
            explicit,
            admitted,
            asked_s,
            glitches,
        }
    }

    pub fn has_had_promise(&self, now_s: f64) -> bool {
        self.promised_s.is_some_and(|promised_s| now_s >= promised_s)
    }

    /// Whether it has been refused or turned out, and has not yet recovered from that.
    pub fn is_unreserved(&self, now_s: f64) -> bool {
        self.asked_s.is_finite() && (self.admitted.is_none() || !self.has_had_promise(now_s))
    }

    fn gives_way(&self) -> bool {
        self.is_doubtful && !self.explicit
    }
}

#[derive(Default)]
pub(super) struct Reservations {
    streams: BTreeMap<HandleId, Stream>,
    admitted_bytes_per_s: f64,
    doubtful_bytes_per_s: f64,
    admissions: u64,
}

impl Reservations {
    pub fn get(&self, handle: HandleId) -> Option<&Stream> {
        self.streams.get(&handle)
    }

    pub fn all(&self) -> impl Iterator<Item = (HandleId, &Stream)> {
        self.streams.iter().map(|(&handle, stream)| (handle, stream))
    }

    fn admitted(&self) -> impl Iterator<Item = (HandleId, &Stream)> {
        self.all().filter(|(_, stream)| stream.admitted.is_some())
    }

    pub fn has_refused(&self) -> bool {
        self.streams.values().any(|stream| stream.admitted.is_none())
    }

    pub fn admitted_bytes_per_s(&self) -> f64 {
        self.admitted_bytes_per_s
    }

    pub fn doubtful_bytes_per_s(&self) -> f64 {
        self.doubtful_bytes_per_s
    }

    /// The admitted recording that a file is part of: its rate, and all its files that may have data to write.
    pub fn recording(&self, file: u64) -> Option<(f64, impl Iterator<Item = u64>)> {
        let mut recordings = self.admitted().filter(|(_, stream)| stream.is_recording);
        let (handle, stream) =
            recordings.find(|(handle, stream)| handle.file == file || stream.earlier_files.contains(&file))?;
        let earlier = stream.earlier_files.iter().copied().filter(move |&earlier| earlier != handle.file);
        Some((stream.bytes_per_s(), earlier.chain([handle.file])))
    }

    pub fn headroom(&self, capacity: Capacity, speed: f64) -> Headroom {
        let firm = self.admitted().filter(|(_, stream)| !stream.gives_way());
        Headroom { capacity, admitted: firm.map(|(_, stream)| stream.claim.clone()).collect(), speed }
    }

    /// See [`Capacity::load_of`].
    pub fn load(&self, capacity: impl FnOnce() -> Capacity) -> f64 {
        let rates = self.admitted().filter(|(_, stream)| !stream.is_cached()).map(|(_, stream)| stream.bytes_per_s());
        let (count, bytes_per_s) = rates.fold((0.0, 0.0), |(count, sum), rate| (count + 1.0, sum + rate));
        if count > 0.0 { count * capacity().load_of(bytes_per_s / count) } else { 0.0 }
    }

    pub fn count_glitches(&mut self, handle: HandleId, count: u64) {
        self.streams.entry(handle).and_modify(|stream| stream.glitches += count);
    }

    pub fn set_doubtful(&mut self, handle: HandleId, is_doubtful: bool) {
        if let Some(stream) = self.streams.get_mut(&handle).filter(|stream| stream.is_doubtful != is_doubtful) {
            stream.is_doubtful = is_doubtful;
            self.add_up();
        }
    }

    pub fn set_cached(&mut self, handle: HandleId, is_cached: bool) {
        self.streams.entry(handle).and_modify(|stream| stream.claim.is_cached = is_cached);
    }

    pub fn set_explicit(&mut self, handle: HandleId, explicit: bool) {
        self.streams.entry(handle).and_modify(|stream| stream.explicit = explicit);
    }

    fn set_admitted(&mut self, handle: HandleId, order: Option<u64>) {
        self.streams.entry(handle).and_modify(|stream| stream.admitted = order);
        self.add_up();
    }

    fn add_up(&mut self) {
        self.admitted_bytes_per_s = self.admitted().map(|(_, stream)| stream.bytes_per_s()).sum();
        let doubtful = self.admitted().filter(|(_, stream)| stream.is_doubtful);
        self.doubtful_bytes_per_s = doubtful.map(|(_, stream)| stream.bytes_per_s()).sum();
    }

    pub fn remove(&mut self, handle: HandleId) {
        if self.streams.contains_key(&handle) {
            self.set_admitted(handle, None);
            self.streams.remove(&handle);
        }
    }

    /// Gives one handle's stream to another, unless that has its own.
    pub fn hand_over(&mut self, from: HandleId, to: HandleId) {
        if self.streams.contains_key(&to) {
            self.remove(from);
        } else if let Some(mut stream) = self.streams.remove(&from) {
            if stream.is_recording && !stream.earlier_files.contains(&from.file) {
                stream.earlier_files.drain(..stream.earlier_files.len().saturating_sub(MAX_EARLIER_FILES - 1));
                stream.earlier_files.push_back(from.file);
            }
            self.streams.insert(to, stream);
        }
    }

    /// A viewer has gone on to another segment. One is too short to show how the rate varies, or where the rest lie.
    pub fn handle_segment(&mut self, handle: HandleId, course: Course<'_>) {
        if let Some(stream) = self.streams.get_mut(&handle).filter(|stream| stream.is_timed == course.is_timed()) {
            let (before, own) = (stream.bytes_per_s(), course.bytes_per_s() as f64 * stream.speed);
            stream.claim = Claim::anywhere(Claim::usual_demand(before + SEGMENT_WEIGHT * (own - before)));
            self.add_up();
        }
    }

    /// Enters a recorder's stream, not yet admitted, or brings its rate up to date.
    pub fn enter_recorder(&mut self, handle: HandleId, file: &dyn File, bytes_per_s: f64) {
        let claim = Claim::anywhere(Demand::constant(bytes_per_s * file.copies() as f64));
        let stream = self.streams.entry(handle).or_insert_with(|| Stream::new(claim.clone(), true, false));
        if !stream.explicit {
            let has_changed = stream.bytes_per_s() != claim.bytes_per_s();
            (stream.claim, stream.is_recording) = (claim, true);
            if has_changed {
                self.add_up();
            }
        }
    }

    /// Enters a viewer's stream, not yet admitted, unless it has one along the same course.
    pub fn enter_viewer(&mut self, handle: HandleId, file: &dyn File, course: Course<'_>, speed: f64) {
        if self.get(handle).is_some_and(|stream| stream.is_timed == course.is_timed() || stream.explicit) {
            return;
        }
        self.remove(handle);
        let demand = match (course, file.stated_bytes_per_s()) {
            (Course::Timed(timeline), _) => Demand::from_fragments(&timeline.fragment_sizes()),
            (_, Some(_)) => Demand::constant(course.bytes_per_s() as f64),
            (_, None) => Claim::usual_demand(course.bytes_per_s() as f64),
        };
        let claim = Claim::of_file(demand.at_speed(speed), file.placement());
        self.streams.insert(handle, Stream { speed, ..Stream::new(claim, false, course.is_timed()) });
    }

    /// Books a viewer for another speed, unless it is admitted and the disks could not carry that. It then keeps its
    /// place, so that its wish costs nobody else theirs.
    pub fn rebook(
        &mut self,
        now_s: f64,
        handle: HandleId,
        speed: f64,
        capacity: impl FnOnce() -> Capacity,
        disk_speed: f64,
    ) {
        let Some(stream) = self.streams.get_mut(&handle) else { return };
        let (claim, before, is_admitted) = (stream.claim.clone(), stream.speed, stream.admitted.is_some());
        stream.claim.speed_up(speed / before);
        stream.speed = speed;
        if is_admitted && speed > before {
            stream.asked_s = now_s;
            if !self.is_feasible(&capacity(), disk_speed, |_| false) {
                self.streams.entry(handle).and_modify(|stream| (stream.claim, stream.speed) = (claim, before));
            }
        }
        self.add_up();
    }

    /// Tries to admit a stream that has been entered, if need be in the place of those that are gone or doubtful. The
    /// disks' speed depends on whether it has asked before.
    pub fn try_admit(
        &mut self,
        now_s: f64,
        handle: HandleId,
        clients: &Clients,
        capacity: &Capacity,
        speed_to_count_on: impl FnOnce(bool) -> f64,
    ) -> bool {
        let asked_s = self.streams.get_mut(&handle).map(|stream| std::mem::replace(&mut stream.asked_s, now_s));
        let has_asked_before = asked_s.is_some_and(f64::is_finite);
        let speed = speed_to_count_on(has_asked_before);
        let guest = clients.get(&handle).and_then(|client| client.opening.guest);
        // What a guest has reserved and is not using counts twice, so no guest can block more than half.
        let is_idle = |other: HandleId| {
            let client = clients.get(&other).filter(|client| guest.is_some() && client.opening.guest == guest);
            client.is_some_and(|client| !client.reader.is_consuming() && !client.writer.is_recording())
        };
        let is_firm = self.get(handle).is_some_and(|stream| !stream.gives_way());
        self.set_admitted(handle, Some(self.admissions));
        while !self.is_feasible(capacity, speed, is_idle) {
            let gone =
                self.admitted().filter_map(|(other, _)| Some((clients.get(&other)?.gone_since_s(now_s)?, other)));
            let doubtful = self.admitted().filter(|(_, stream)| is_firm && stream.gives_way());
            match (gone.min_by(|a, b| a.0.total_cmp(&b.0)), doubtful.max_by_key(|(_, stream)| stream.admitted)) {
                (Some((_, longest_gone)), _) => self.remove(longest_gone),
                (None, Some((newest, _))) => self.turn_out(now_s, newest),
                (None, None) => {
                    self.set_admitted(handle, None);
                    return false;
                }
            }
        }
        self.streams
            .entry(handle)
            .and_modify(|stream| stream.promised_s = Some(now_s + if has_asked_before { RECOVERY_S } else { 0.0 }));
        self.admissions += 1;
        true
    }

    /// Turns out the newest stream that can be, unless the disks could carry all at `speed`.
    pub fn shed_newest(&mut self, now_s: f64, capacity: impl FnOnce() -> Capacity, speed: f64) -> Option<HandleId> {
        let revocable = || self.admitted().filter(|(_, stream)| !stream.explicit);
        revocable().next()?;
        let shortage = capacity().shortage(&Vec::from_iter(self.admitted().map(|(_, stream)| &stream.claim)), speed)?;
        let helps = |stream: &Stream| stream.is_cached() == (shortage == Shortage::Cache);
        let (newest, _) = revocable().max_by_key(|(_, stream)| (helps(stream), stream.is_doubtful, stream.admitted))?;
        self.turn_out(now_s, newest);
        Some(newest)
    }

    /// A doubtful stream has been promised only what nobody else wants.
    fn turn_out(&mut self, now_s: f64, handle: HandleId) {
        self.set_admitted(handle, None);
        let stream = self.streams.entry(handle);
        stream.and_modify(|stream| {
            (stream.asked_s, stream.promised_s) = (now_s, Some(now_s).filter(|_| !stream.is_doubtful))
        });
    }

    fn is_feasible(&self, capacity: &Capacity, speed: f64, counts_twice: impl Fn(HandleId) -> bool) -> bool {
        let again = self.admitted().filter(|&(handle, _)| counts_twice(handle));
        capacity.carries(&Vec::from_iter(self.admitted().chain(again).map(|(_, stream)| &stream.claim)), speed)
    }
}
