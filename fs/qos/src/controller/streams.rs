//! When a handle asks for a reservation, and when it gives it up.
//!
//! An explicit reservation is held until its handle is closed. Any other lasts while its reader plays or its writer
//! records. One that is refused is served as bulk and asks again from time to time.

use std::collections::VecDeque;
use std::ops::Range;

use super::capacity::{Capacity, Headroom};
use super::client::{Client, Clients, HandleId, Opening, Requester};
use super::memory::{Limits, MIB, Memory};
use super::reader::Service;
use super::reservations::Reservations;
use super::snapshot::{File, Intent, Pool};
use super::strain::Strain;
use crate::lookahead::Lookahead;
use crate::playback::{MAX_PLAYING_SPEED, Playback};
use crate::request::{Class, Flow};

const RETRY_S: f64 = 0.5;
/// A viewer that pauses for longer gives up its place.
const PAUSE_S: f64 = 30.0;
/// A reader that has not shown a viewer's pace gives it up sooner.
const UNPROVEN_PAUSE_S: f64 = 4.0;
/// How long a closed stream waits for the next range request.
const LINGER_S: f64 = 12.0;
/// Streams are turned out only when the disks are this much slower than the least that would refuse them.
const YIELD_HYSTERESIS: f64 = 1.15;
/// A steady writer of unknown content is taken for a recorder up to 200 Mbit/s.
const UNTIMED_RECORDING_BYTES_PER_S: f64 = 25e6;
/// How long a recorder's data may wait for the disks.
const RECORDING_DEADLINE_S: f64 = 1.5;
/// A recorder is not held back until it has this much unwritten, which only failing disks can cause.
const RECORDING_BUFFER_S: f64 = 12.0;

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Request what is not in memory, and raise what has been requested to `class`.
    Fetch { file: u64, range: Range<u64>, class: Class },
    /// Withdraw the requests that are still queued, but for those that [`Controller::awaits`].
    Withdraw { file: u64, range: Range<u64> },
}

/// A read that is yet to be answered.
#[derive(Clone, Debug)]
pub struct Read {
    pub class: Class,
    /// When it was made or, if the start of playback is put off, when it may be answered.
    pub asked_s: f64,
    was_admitted: bool,
    position_s: f64,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Refusal {
    UnknownRate,
    NoRoom,
}

pub struct StreamReport {
    pub handle: HandleId,
    pub opener: Option<u32>,
    pub is_admitted: bool,
    pub is_recording: bool,
    pub glitches: u64,
    pub bytes_per_s: f64,
    /// From where its reader is to the end of what has been requested for it.
    pub ahead: Option<Range<u64>>,
}

pub struct Controller {
    limits: Limits,
    clients: Clients,
    reservations: Reservations,
    strain: Strain,
    reviewed_s: f64,
    /// Handles that were reading in bulk at the last review.
    copiers: u64,
    /// Drained after every call that is handled.
    commands: VecDeque<Command>,
}

impl Controller {
    pub fn new(limits: Limits) -> Self {
        let (clients, reservations, strain, commands) = Default::default();
        Self { limits, clients, reservations, strain, reviewed_s: 0.0, copiers: 0, commands }
    }

    pub fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    pub fn handle_open(&mut self, handle: HandleId, opening: Opening) {
        self.clients.insert(handle, Client::new(opening));
    }

    pub fn handle_opener(&mut self, handle: HandleId, opener: u32) {
        self.clients.entry(handle).and_modify(|client| client.opening.opener = Some(opener));
    }

    pub fn handle_guest(&mut self, handle: HandleId, guest: Option<u32>) {
        self.clients.entry(handle).and_modify(|client| client.opening.guest = guest);
    }

    pub fn handle_requester(&mut self, handle: HandleId, requester: Requester) {
        self.clients.entry(handle).and_modify(|client| client.requester = client.requester.max(requester));
    }

    pub fn handle_close(&mut self, now_s: f64, handle: HandleId, file: &dyn File) {
        let Some(Client { opening, requester, reader, closed_s, .. }) = self.clients.get_mut(&handle) else { return };
        let has_more_to_play = file.timeline().is_some() && reader.has_read() && reader.position() < file.size();
        if opening.intent != Intent::Auto || !has_more_to_play {
            return self.forget(handle);
        }
        *closed_s = Some(now_s);
        let is_expected_back = reader.is_paced() || (*requester == Requester::FileServer && reader.is_playing());
        if !is_expected_back || opening.writable {
            self.stop_serving(handle);
        }
    }

    /// Commands the read to be fetched, and whatever should follow it. `None` if the handle is not known.
    pub fn handle_read(
        &mut self,
        now_s: f64,
        handle: HandleId,
        range: Range<u64>,
        file: &dyn File,
        pool: &dyn Pool,
    ) -> Option<Read> {
        self.adopt_stream(handle, &range, file);
        let (Client { opening, requester, reader, .. }, timeline) = (self.clients.get_mut(&handle)?, file.timeline());
        let (before, had_playback) = (reader.ahead(), reader.playback.is_some());
        reader.is_ahead_of_program = *requester != Requester::Program;
        reader.handle_read(now_s, &range, opening.intent, timeline);
        if !reader.awaits(&(before.start..before.end + 1)) {
            self.commands.push_back(Command::Withdraw { file: handle.file, range: before });
        }

        let (admitted, memory) = (self.review_viewer(now_s, handle, file, pool), self.memory());
        let service = Service {
            flow: Flow(handle.serial),
            slot: self.reservations.get(handle).and_then(|stream| stream.admitted),
            is_large: file.is_large(),
            lookahead: match admitted {
                true => memory.lookahead(pool.dirty_bytes(), pool.is_cache_overfull()),
                false => Lookahead::UNRESERVED,
            },
            read_ahead_limit_bytes: memory.read_ahead_limit_bytes(),
        };
        let reader = &mut self.clients.get_mut(&handle)?.reader;
        let position_s = timeline.map_or(0.0, |timeline| timeline.time_at(range.start));
        let starts_playing = admitted && !had_playback && reader.playback.is_some();
        let held_s = if starts_playing { self.limits.fetching.hold_s() } else { 0.0 };
        let put_off = |class| match class {
            Class::Continuous { deadline_s } => Class::Continuous { deadline_s: deadline_s + held_s },
            other => other,
        };
        let class = reader.class(position_s, service);
        let mut plan = reader.plan(file.size(), timeline, service);
        // One request serves both the read and what adjoins it, unless that is less urgent.
        match plan.first_mut() {
            Some((first, Class::Interactive | Class::Probe)) if first.start == range.end => first.start = range.start,
            _ => plan.insert(0, (range, class)),
        }
        let fetch = |(range, class)| Command::Fetch { file: handle.file, range, class: put_off(class) };
        self.commands.extend(plan.into_iter().map(fetch));
        Some(Read { class, asked_s: now_s + held_s, was_admitted: admitted, position_s })
    }

    pub fn handle_reply(&mut self, now_s: f64, handle: HandleId, read: &Read) {
        let playback = self.clients.get_mut(&handle).and_then(|client| client.reader.playback.as_mut());
        if playback.is_some_and(|playback| playback.handle_reply(now_s, read.asked_s, read.position_s)) {
            self.reservations.count_glitch(handle, read.was_admitted);
        }
    }

    /// What was fetched of a file from `offset` on is no longer in memory.
    pub fn handle_dropped(&mut self, file: u64, offset: u64) {
        self.clients.range_mut(HandleId::all_of(file)).for_each(|(_, client)| client.reader.replan_from(offset));
    }

    /// Brings a handle's reservation in line with what its writer is doing.
    pub fn handle_write(
        &mut self,
        now_s: f64,
        handle: HandleId,
        appended_bytes: u64,
        file: &dyn File,
        pool: &dyn Pool,
    ) {
        let Some(Client { opening: Opening { intent, .. }, pace, last_write_s, .. }) = self.clients.get_mut(&handle)
        else {
            return;
        };
        let (stated_rate, is_continuous) = (file.stated_bytes_per_s(), *intent == Intent::Continuous);
        let timeline = file.timeline().filter(|timeline| timeline.seconds() > 1);
        let media_rate = timeline.map(|timeline| timeline.bytes_per_s() as f64).or(stated_rate);
        let limit = media_rate.map_or(UNTIMED_RECORDING_BYTES_PER_S, |rate| rate * MAX_PLAYING_SPEED);
        let limit = if is_continuous { limit.max(UNTIMED_RECORDING_BYTES_PER_S) } else { limit };
        pace.handle_write(now_s, appended_bytes, limit);
        *last_write_s = now_s;
        let rate = pace.steady_bytes_per_s().or(stated_rate.filter(|_| is_continuous));
        if let Some(rate) = rate.filter(|_| *intent != Intent::Discrete) {
            self.reservations.enter(handle, file, Some(rate));
            self.keep_admitted(now_s, handle, pool);
        } else if self.reservations.get(handle).is_some_and(|stream| stream.is_recording && !stream.explicit) {
            self.reservations.remove(handle);
        }
    }

    pub fn handle_held_back(&mut self, handle: HandleId) {
        self.clients.entry(handle).and_modify(|client| client.pace.handle_held_back());
    }

    /// Gives all of `handles` an intent or, if the disks cannot carry them all as streams, none.
    pub fn handle_intent(
        &mut self,
        now_s: f64,
        handles: &[(HandleId, impl File)],
        intent: Intent,
        pool: &dyn Pool,
    ) -> Result<(), Refusal> {
        let mut added = Vec::new();
        for (handle, file) in handles.iter().filter(|_| intent == Intent::Continuous) {
            if self.reservations.get(*handle).is_none_or(|stream| stream.admitted.is_none()) {
                added.push(*handle);
                if let Err(refusal) = self.reserve(now_s, *handle, file, pool) {
                    added.into_iter().for_each(|handle| self.reservations.remove(handle));
                    return Err(refusal);
                }
            }
        }
        for &(handle, _) in handles {
            let Some(client) = self.clients.get_mut(&handle) else { continue };
            client.opening.intent = intent;
            self.reservations.set_explicit(handle, intent == Intent::Continuous);
            if intent == Intent::Discrete || (intent == Intent::Auto && !client.reader.is_playing()) {
                self.reservations.remove(handle);
            }
        }
        Ok(())
    }

    /// Ten times a second. Lets idle streams lapse, and turns out the newest rather than let all be late.
    pub fn handle_tick(&mut self, now_s: f64, pool: &dyn Pool) {
        if self.strain.handle_slack(now_s, pool.slack_s()).is_some_and(|speed| self.shed_newest(now_s, pool, speed)) {
            self.strain.handle_shedding(now_s);
        }
        if now_s >= self.reviewed_s + RETRY_S {
            self.review_idle_clients(now_s);
            while self.shed_newest(now_s, pool, YIELD_HYSTERESIS) {}
        }
    }

    fn review_idle_clients(&mut self, now_s: f64) {
        (self.reviewed_s, self.copiers) = (now_s, 0);
        let (mut gone, mut paused) = (Vec::new(), Vec::new());
        for (&handle, client) in &self.clients {
            let (reader, idle_s) = (&client.reader, client.idle_s(now_s));
            let is_paced = reader.is_paced() || client.is_recording();
            // A reader with no reservation has none to lose, but what was fetched ahead of it takes memory.
            let lapses = self.reservations.get(handle).map_or(reader.has_lookahead(), |stream| !stream.explicit)
                && !reader.playback.as_ref().is_some_and(Playback::is_waiting);
            if client.closed_for_s(now_s).is_some_and(|closed_for_s| closed_for_s > LINGER_S) {
                gone.push(handle);
            } else if lapses && idle_s > if is_paced { PAUSE_S } else { UNPROVEN_PAUSE_S } {
                paused.push(handle);
            }
            self.copiers += u64::from(reader.is_copying() && idle_s < UNPROVEN_PAUSE_S && client.closed_s.is_none());
        }
        gone.into_iter().for_each(|handle| self.forget(handle));
        paused.into_iter().for_each(|handle| self.stop_serving(handle));
    }

    /// Lets a new handle carry on a closed one's stream, as when a web server opens the file for each range request.
    fn adopt_stream(&mut self, handle: HandleId, read: &Range<u64>, file: &dyn File) {
        let is_new = |client: &Client| !client.reader.has_read() && client.opening.intent != Intent::Discrete;
        if !self.clients.get(&handle).is_some_and(is_new) {
            return;
        }
        let lingering =
            self.clients.range(HandleId::all_of(handle.file)).filter(|(_, client)| client.closed_s.is_some());
        let near = lingering.filter(|(_, client)| client.reader.is_near(read, file.timeline()));
        let Some((&former, _)) = near.min_by_key(|(_, client)| client.reader.position().abs_diff(read.start)) else {
            return;
        };
        if let Some(closed) = self.clients.remove(&former) {
            self.clients.entry(handle).and_modify(|client| client.reader = closed.reader);
        }
        self.reservations.hand_over(former, handle);
    }

    /// Brings a handle's reservation in line with what its reader is doing, and returns whether it holds one.
    fn review_viewer(&mut self, now_s: f64, handle: HandleId, file: &dyn File, pool: &dyn Pool) -> bool {
        match self.reservations.get(handle) {
            Some(stream) if stream.explicit || stream.is_recording => stream.admitted.is_some(),
            _ if self.clients.get(&handle).is_some_and(Client::is_viewing) => {
                self.reservations.enter(handle, file, None) && self.keep_admitted(now_s, handle, pool)
            }
            _ => {
                self.reservations.remove(handle);
                false
            }
        }
    }

    /// Whether a handle's stream is admitted, after asking again if it is time to.
    fn keep_admitted(&mut self, now_s: f64, handle: HandleId, pool: &dyn Pool) -> bool {
        let Some(stream) = self.reservations.get(handle) else { return false };
        if stream.admitted.is_some() || now_s < stream.asked_s + RETRY_S {
            return stream.admitted.is_some();
        }
        let admitted = self.try_admit(now_s, handle, pool);
        if admitted {
            self.clients.entry(handle).and_modify(|client| client.reader.handle_admission());
        }
        admitted
    }

    /// Makes an explicit reservation. A writer of unknown rate gets its own later, once it has shown its pace.
    fn reserve(&mut self, now_s: f64, handle: HandleId, file: &dyn File, pool: &dyn Pool) -> Result<(), Refusal> {
        let writable = self.opening(handle).is_some_and(|opening| opening.writable);
        match self.reservations.enter(handle, file, file.stated_bytes_per_s().filter(|_| writable)) {
            false if writable => Ok(()),
            false => Err(Refusal::UnknownRate),
            true => self.try_admit(now_s, handle, pool).then_some(()).ok_or(Refusal::NoRoom),
        }
    }

    fn try_admit(&mut self, now_s: f64, handle: HandleId, pool: &dyn Pool) -> bool {
        let capacity = Capacity { limits: self.limits, disks: pool.working_disks() };
        self.reservations.try_admit(now_s, handle, &self.clients, &capacity, &self.strain)
    }

    fn shed_newest(&mut self, now_s: f64, pool: &dyn Pool, speed: f64) -> bool {
        let capacity = || Capacity { limits: self.limits, disks: pool.working_disks() };
        self.reservations.shed_newest(now_s, capacity, speed).map(|shed| self.withdraw_lookahead(shed)).is_some()
    }

    /// Ends a reader's reservation and its requests.
    fn stop_serving(&mut self, handle: HandleId) {
        self.reservations.remove(handle);
        self.withdraw_lookahead(handle);
    }

    fn withdraw_lookahead(&mut self, handle: HandleId) {
        if let Some(Client { reader, .. }) = self.clients.get_mut(&handle) {
            self.commands.push_back(Command::Withdraw { file: handle.file, range: reader.ahead() });
            reader.replan_from(0);
        }
    }

    fn forget(&mut self, handle: HandleId) {
        self.stop_serving(handle);
        self.clients.remove(&handle);
    }
}

/// Questions, which change nothing.
impl Controller {
    /// `None` unless the handle is open.
    pub fn opening(&self, handle: HandleId) -> Option<Opening> {
        self.clients.get(&handle).filter(|client| client.closed_s.is_none()).map(|client| client.opening)
    }

    fn clients_of(&self, file: u64) -> impl Iterator<Item = &Client> {
        self.clients.range(HandleId::all_of(file)).map(|(_, client)| client)
    }

    /// Whether some reader of the file has asked for `range` ahead of itself and not reached it yet.
    pub fn awaits(&self, file: u64, range: &Range<u64>) -> bool {
        self.clients_of(file).any(|client| client.reader.awaits(range))
    }

    pub fn has_reader(&self, file: u64) -> bool {
        self.clients_of(file).any(|client| client.reader.has_read())
    }

    /// Whether nobody has a use for what this handle has passed.
    pub fn is_lone_copy(&self, handle: HandleId) -> bool {
        self.clients.get(&handle).is_some_and(|client| client.reader.is_copying())
            && self.clients_of(handle.file).nth(1).is_none()
    }

    fn memory(&self) -> Memory<'_> {
        Memory {
            limits: &self.limits,
            admitted_bytes_per_s: self.reservations.admitted_bytes_per_s(),
            copiers: self.copiers,
        }
    }

    /// What bulk writers may have in memory together.
    pub fn bulk_limit_bytes(&self) -> u64 {
        self.memory().bulk_limit_bytes()
    }

    /// How much unwritten data a file may have as a recording, whatever other writers have.
    pub fn recording_buffer_bytes(&self, file: u64) -> u64 {
        self.reservations
            .recording_bytes_per_s(file)
            .map_or(0, |rate| ((rate * RECORDING_BUFFER_S) as u64).max(4 * MIB))
    }

    /// The class of a file's writes, if it is being recorded and keeps within its reservation.
    pub fn recording_class(&self, now_s: f64, file: u64, dirty_bytes: u64) -> Option<Class> {
        let deadline_s = now_s + RECORDING_DEADLINE_S;
        (dirty_bytes < self.recording_buffer_bytes(file)).then_some(Class::Continuous { deadline_s })
    }

    /// Of admitted streams, since the controller was made.
    pub fn glitches(&self) -> u64 {
        self.reservations.glitches()
    }

    pub fn reports(&self) -> impl Iterator<Item = StreamReport> {
        self.reservations.all().map(|(handle, stream)| {
            let client = self.clients.get(&handle);
            StreamReport {
                handle,
                opener: client.and_then(|client| client.opening.opener),
                is_admitted: stream.admitted.is_some(),
                is_recording: stream.is_recording,
                glitches: stream.glitches,
                bytes_per_s: stream.bytes_per_s(),
                ahead: client.map(|client| client.reader.position()..client.reader.ahead().end),
            }
        })
    }

    pub fn headroom(&self, now_s: f64, pool: &dyn Pool) -> Headroom {
        let capacity = Capacity { limits: self.limits, disks: pool.working_disks() };
        self.reservations.headroom(capacity, self.strain.speed_to_count_on(now_s, false))
    }
}
