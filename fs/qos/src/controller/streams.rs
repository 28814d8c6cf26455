//! When a handle asks for a reservation, and when it gives it up.
//!
//! An explicit reservation is held until its handle is closed. Any other lasts while its reader plays or its writer
//! records. One that is refused is served as bulk and asks again from time to time.

mod followers;
mod recorders;
mod viewers;

use std::collections::VecDeque;
use std::ops::Range;

use super::capacity::{Capacity, Headroom};
use super::client::{Client, Clients, HandleId, Opening, Requester};
use super::course::Course;
use super::lateness::{Cause, Delay, Lateness};
use super::memory::{Limits, Memory};
use super::reservations::{Reservations, Stream};
use super::run::{Need, Run};
use super::series::Series;
use super::snapshot::{File, Intent, Pool};
use super::starts::Starts;
use super::strain::Strain;
use crate::playback::Phase;
use crate::request::Class;

const RETRY_S: f64 = 0.5;
/// Disks that are woken together are ready within this time of each other, and their first reads with them.
const JUST_WOKEN_S: f64 = 2.0;
/// Slack is reckoned with care, so a disk that seems no later than this costs nobody their place until someone stalls.
const DOUBTED_LATENESS_S: f64 = 0.25;
/// A budget of memory has to be this much larger than the buffers that streams get of it.
const MEMORY_PER_BUFFER: f64 = 1.15;
/// A viewer that pauses for longer gives up its place.
const PAUSE_S: f64 = 30.0;
/// A reader that has not shown a viewer's pace gives it up sooner.
const UNPROVEN_PAUSE_S: f64 = 4.0;
/// How long a closed stream waits for the next range request.
const LINGER_S: f64 = 12.0;
/// Streams are turned out only when the disks are this much slower than the least that would refuse them.
const YIELD_HYSTERESIS: f64 = 1.15;
/// Members that share servers take speed from each other and give it back within seconds.
const REMOTE_YIELD_HYSTERESIS: f64 = 1.6;

/// A read that is yet to be answered.
#[derive(Clone, Debug)]
pub struct Read {
    pub class: Class,
    /// When it was made or, if the start of playback is put off, when it may be answered.
    pub asked_s: f64,
    run: u64,
    position_s: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Request what is not in memory, and raise what has been requested to `class`.
    Fetch { file: u64, range: Range<u64>, class: Class },
    /// Withdraw the requests that are still queued, but for those that have a [`Controller::need`].
    Withdraw { file: u64, range: Range<u64> },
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
    starts: Starts,
    series: Series,
    lateness: Lateness,
    reviewed_s: f64,
    /// Handles that were reading in bulk at the last review.
    copiers: u64,
    /// The last whose viewers were looked for in the cache device.
    followed_file: u64,
    /// When a disk was last seen to be spinning up.
    waking_s: f64,
    /// Drained after every call that is handled.
    commands: VecDeque<Command>,
}

impl Controller {
    pub fn new(limits: Limits) -> Self {
        let (clients, reservations, strain, starts, series, lateness, commands) = Default::default();
        Self {
            limits,
            clients,
            reservations,
            strain,
            starts,
            series,
            lateness,
            reviewed_s: 0.0,
            copiers: 0,
            followed_file: 0,
            waking_s: f64::NEG_INFINITY,
            commands,
        }
    }

    pub fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    /// A request reached the daemon at `arrived_s`, and is about to be handled.
    pub fn handle_arrival(&mut self, now_s: f64, arrived_s: f64) {
        self.lateness.handle_arrival(now_s, arrived_s);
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
        let is_auto = self.opening(handle).is_some_and(|opening| opening.intent == Intent::Auto);
        let may_have_sequel = is_auto && (self.series.has(handle) || self.note_segment(handle, file));
        let Some(client) = self.clients.get_mut(&handle) else { return };
        let Client { opening, requester, reader, writer, .. } = &*client;
        let has_more_to_play = Course::of(file).is_some() && reader.has_read() && reader.position() < file.size();
        if !is_auto || !(has_more_to_play || may_have_sequel) {
            return self.forget(handle);
        }
        let is_viewer = reader.is_paced() || (*requester == Requester::FileServer && reader.is_playing());
        let is_stream = if opening.writable { client.is_in_series && writer.is_recording() } else { is_viewer };
        let is_expected_back = is_stream && (has_more_to_play || client.is_in_series);
        client.closed_s = Some(now_s);
        if !is_expected_back {
            self.stop_serving(handle);
        }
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
        self.lateness.handle_call(now_s);
        if pool.has_waking_disk() {
            self.waking_s = now_s;
        }
        let waiting =
            self.clients.iter().filter(|(_, client)| client.reader.is_waiting() || client.writer.is_waiting());
        for handle in Vec::from_iter(waiting.map(|(&handle, _)| handle)) {
            self.count_stalls(now_s, handle, pool);
        }
        // Whoever seems idle may have been trying to be heard.
        if self.lateness.has_just_woken(now_s) {
            return;
        }
        self.starts.handle_tick(now_s, self.reservations.load(|| Capacity::of(self.limits, pool)));
        self.review_some_followers(pool);
        let slack_s = pool.slack_s();
        // Over a network, slack is a far rougher guess than on a disk.
        let is_remote = pool.has_remote_disk();
        let is_late = slack_s < -DOUBTED_LATENESS_S;
        let (leeway, hysteresis) =
            if is_remote { (REMOTE_YIELD_HYSTERESIS, REMOTE_YIELD_HYSTERESIS) } else { (1.0, YIELD_HYSTERESIS) };
        let is_felt = (is_late && !is_remote) || self.lateness.has_just_stalled(now_s, Cause::Load);
        if self
            .strain
            .handle_slack(now_s, slack_s)
            .filter(|_| is_felt)
            .is_some_and(|speed| self.shed_newest(now_s, pool, speed * leeway))
        {
            self.strain.handle_shedding(now_s);
        }
        self.readmit_one(now_s, pool);
        if now_s >= self.reviewed_s + RETRY_S {
            self.review_idle_clients(now_s);
            self.series.handle_tick(now_s);
            while (is_late || !is_remote) && self.shed_newest(now_s, pool, hysteresis) {}
        }
    }

    fn review_idle_clients(&mut self, now_s: f64) {
        (self.reviewed_s, self.copiers) = (now_s, 0);
        let (mut gone, mut paused) = (Vec::new(), Vec::new());
        for (&handle, client) in &self.clients {
            let (reader, idle_s) = (&client.reader, client.idle_s(now_s));
            let is_paced = reader.is_paced() || client.writer.is_recording();
            // A reader with no reservation has none to lose, but what was fetched ahead of it takes memory.
            let lapses = self.reservations.get(handle).map_or(reader.has_lookahead(), |stream| !stream.explicit)
                && !(reader.is_waiting() || client.writer.is_waiting());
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

    /// Records what a handle's viewer or recorder has seen since this was last done.
    fn count_stalls(&mut self, now_s: f64, handle: HandleId, pool: &dyn Pool) {
        let Some(Client { reader, writer, opening, .. }) = self.clients.get_mut(&handle) else { return };
        let of_run = |run: &mut Run| {
            let playback = run.playback.as_mut()?;
            // Whoever reads unknown content is not known to be watching it until they keep a pace.
            let is_viewer = playback.is_playing() && (playback.is_timed() || playback.is_paced());
            playback.take_stall(now_s).filter(|_| is_viewer || opening.intent == Intent::Continuous)
        };
        let of_writer = writer.take_stall(now_s).map(|stall| (stall, Phase::Playing));
        for (stall, phase) in reader.runs_mut().filter_map(of_run).chain(of_writer) {
            let Some(stream) = self.reservations.get(handle) else { continue };
            let is_held_up = self.lateness.unheard_since_s(now_s).is_some();
            let is_waking = !matches!(phase, Phase::Playing) && now_s < self.waking_s + JUST_WOKEN_S;
            // A wait that a disk began lasts a little beyond its return.
            let disk = pool.troubled_disk().or(self.lateness.last_blamed(handle.file).filter(|_| stall.count == 0));
            let (disk, is_unreserved) = (disk.filter(|_| !is_held_up && !is_waking), stream.is_unreserved(now_s));
            let cause = match phase {
                _ if is_held_up => Cause::Daemon,
                _ if is_waking => Cause::Waking,
                _ if disk.is_some() => Cause::Disk,
                _ if is_unreserved => Cause::Unreserved,
                Phase::Starting | Phase::Seeking => Cause::Start,
                Phase::Playing => Cause::Load,
            };
            // A start is put off on purpose while the disks are busy, so only a fault breaks a promise by delaying it.
            let is_excused = match phase {
                Phase::Starting => !matches!(cause, Cause::Daemon | Cause::Disk),
                Phase::Seeking | Phase::Playing => cause == Cause::Waking,
            };
            let is_glitch = stream.has_had_promise(now_s) && !is_excused;
            self.lateness.record(Delay { file: handle.file, cause, disk, ended_s: now_s, stall }, is_glitch);
            self.reservations.count_glitches(handle, stall.count);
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
        let (size, stated_bytes_per_s) = (file.size(), file.stated_bytes_per_s());
        let shown = self.clients.get(&handle).and_then(|client| client.reader.playback());
        let (has_stream, shown_speed) = (self.reservations.get(handle).is_some(), shown.map(|shown| shown.speed()));
        let course = file.timeline().map_or(Course::Untimed { size, stated_bytes_per_s }, Course::Timed);
        match stated_bytes_per_s {
            Some(rate) if writable => self.reservations.enter_recorder(handle, file, rate),
            _ if has_stream => {}
            None if !course.is_timed() => return writable.then_some(()).ok_or(Refusal::UnknownRate),
            _ => self.reservations.enter_viewer(handle, file, course, shown_speed.unwrap_or(course.speeds().assumed)),
        }
        self.reservations.set_doubtful(handle, false);
        self.try_admit(now_s, handle, pool).then_some(()).ok_or(Refusal::NoRoom)
    }

    fn try_admit(&mut self, now_s: f64, handle: HandleId, pool: &dyn Pool) -> bool {
        let mut capacity = Capacity::of(self.limits, pool);
        self.review_followers(handle.file, pool);
        let is_cached = self.reservations.get(handle).is_some_and(Stream::is_cached);
        // A reservation that is asked for is not a start yet, and a recorder's never is.
        let is_start = self.clients.get(&handle).is_some_and(Client::is_viewing) && !is_cached;
        if let Some(stream) = self.reservations.get(handle).filter(|_| is_start) {
            let bytes_per_s = self.reservations.admitted_bytes_per_s() + stream.bytes_per_s();
            capacity.limits.memory_bytes =
                self.starts.fillable_bytes(self.limits.memory_bytes, bytes_per_s * MEMORY_PER_BUFFER);
        }
        let limit = if is_start { self.starts.limit(capacity.position_s()) } else { 1.0 };
        let speed = |has_asked_before| {
            if is_cached { 1.0 } else { self.strain.speed_to_count_on(now_s, has_asked_before).min(limit) }
        };
        let is_admitted = self.reservations.try_admit(now_s, handle, &self.clients, &capacity, speed);
        if let Some(stream) = self.reservations.get(handle).filter(|_| is_admitted && is_start) {
            self.starts.handle_admission(capacity.load_of(stream.bytes_per_s()));
        }
        is_admitted
    }

    /// A margin is a reason to refuse a stream, but none to break a promise.
    fn shed_newest(&mut self, now_s: f64, pool: &dyn Pool, speed: f64) -> bool {
        let (capacity, speed) = (|| Capacity::of(self.limits, pool), speed * pool.speed_margin());
        self.reservations.shed_newest(now_s, capacity, speed).map(|shed| self.withdraw_lookahead(shed)).is_some()
    }

    /// Ends a reader's reservation and its requests.
    fn stop_serving(&mut self, handle: HandleId) {
        self.reservations.remove(handle);
        self.withdraw_lookahead(handle);
    }

    fn withdraw_lookahead(&mut self, handle: HandleId) {
        if let Some(Client { reader, .. }) = self.clients.get_mut(&handle) {
            let withdraw = |range| Command::Withdraw { file: handle.file, range };
            self.commands.extend(reader.give_up_lookahead().into_iter().map(withdraw));
        }
    }

    fn forget(&mut self, handle: HandleId) {
        self.stop_serving(handle);
        self.series.remove(handle);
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

    /// Of the readers that have asked for `range` ahead of themselves and not reached it yet.
    pub fn need(&self, file: u64, range: &Range<u64>) -> Need {
        let as_sequel = if self.series.awaits(file) { Need::Later } else { Need::None };
        self.clients_of(file).map(|client| client.reader.need(range)).fold(as_sequel, Need::max)
    }

    pub fn has_reader(&self, file: u64) -> bool {
        self.clients_of(file).any(|client| client.reader.has_read())
    }

    /// Whether nobody has a use for what this handle has passed.
    pub fn is_lone_copy(&self, handle: HandleId) -> bool {
        let is_alone = |client: &Client| client.reader.is_copying() && !client.reader.is_playing();
        self.clients.get(&handle).is_some_and(is_alone) && self.clients_of(handle.file).nth(1).is_none()
    }

    fn memory(&self) -> Memory<'_> {
        Memory {
            limits: &self.limits,
            admitted_bytes_per_s: self.reservations.admitted_bytes_per_s(),
            doubtful_bytes_per_s: self.reservations.doubtful_bytes_per_s(),
            copiers: self.copiers,
            fillable_bytes: self.starts.fillable_bytes(u64::MAX, self.reservations.admitted_bytes_per_s()),
        }
    }

    /// What bulk writers may have in memory together.
    pub fn bulk_limit_bytes(&self) -> u64 {
        self.memory().bulk_limit_bytes()
    }

    pub fn lateness(&self) -> &Lateness {
        &self.lateness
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
                ahead: client.and_then(|client| client.reader.leader()).map(|run| run.position()..run.ahead().end),
            }
        })
    }

    pub fn headroom(&self, now_s: f64, pool: &dyn Pool) -> Headroom {
        let capacity = Capacity::of(self.limits, pool);
        self.reservations.headroom(capacity, self.strain.speed_to_count_on(now_s, false))
    }
}
