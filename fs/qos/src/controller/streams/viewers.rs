//! Reads: which handle's stream they carry on, whether that is admitted, and what is fetched for it.

use std::ops::Range;

use super::{Command, Controller, RETRY_S, Read};
use crate::controller::capacity::Capacity;
use crate::controller::client::{Client, HandleId, Requester};
use crate::controller::course::Course;
use crate::controller::run::{Run, Service, Visit};
use crate::controller::series::{End, Work};
use crate::controller::snapshot::{File, Intent, Pool, Sequel};
use crate::lookahead::Lookahead;
use crate::queue::deadlines::TIGHT_S;
use crate::request::{Class, Flow};

/// A reservation follows its reader's speed to within this part.
const SPEED_TOLERANCE: f64 = 0.08;
/// The most segments that are fetched ahead, and how many more are made ready for that.
const MAX_SEQUELS: usize = 24;
const SEQUELS_MADE_READY: usize = 4;
/// How long after it is due a segment is still kept.
const SEQUEL_KEPT_S: f64 = 8.0;
/// How long a start on remote disks is held back, so that its next seconds have come by then.
const REMOTE_HOLD_S: f64 = 1.7;

impl Controller {
    /// Commands the read to be fetched, and whatever should follow it. `None` if the handle is not known.
    pub fn handle_read(
        &mut self,
        now_s: f64,
        handle: HandleId,
        range: Range<u64>,
        file: &dyn File,
        pool: &dyn Pool,
    ) -> Option<Read> {
        self.lateness.handle_call(now_s);
        let client = self.clients.get(&handle)?;
        let (intent, is_new) = (client.opening.intent, !client.reader.has_read());
        let course = Course::of(file).filter(|_| intent != Intent::Discrete);
        if let Some(course) = course.filter(|_| is_new) {
            self.series.handle_opened(handle.file);
            self.adopt_viewer(now_s, handle, &range, course, file);
        }
        let Client { requester, reader, .. } = self.clients.get_mut(&handle)?;
        let (is_ahead_of_program, had_playback) = (*requester != Requester::Program, reader.playback().is_some());
        let (is_continuous, unheard_since_s) = (intent == Intent::Continuous, self.lateness.unheard_since_s(now_s));
        let is_remote = !had_playback && course.is_some_and(Course::is_timed) && pool.has_remote_disk();
        let (is_pressed, is_large) = (is_remote || self.starts.put_off_s().is_some(), file.is_large());
        let visit = Visit {
            now_s,
            read: &range,
            course,
            is_continuous,
            is_ahead_of_program,
            is_pressed,
            is_large,
            unheard_since_s,
        };
        let given_up = reader.handle_read(visit);
        self.commands.extend(given_up.into_iter().map(|range| Command::Withdraw { file: handle.file, range }));

        self.review_viewer(now_s, handle, course, file, pool);
        let mut service = self.service(handle, file, pool)?;
        let has_playback = self.clients.get(&handle)?.reader.playback().is_some();
        if is_new && !has_playback && course.is_some_and(Course::is_timed) && file.is_large() {
            // On remote disks the slack shows too late what these cost, and a full pool gains nothing by them.
            let is_full = is_remote && self.reservations.has_refused();
            let may_lend = self.strain.has_slack_to_lend() && !is_full;
            service.start_deadline_s = self.starts.handle_first_read(now_s).filter(|_| may_lend);
        } else if has_playback && !had_playback {
            self.starts.handle_playing();
        }
        let run = self.clients.get_mut(&handle)?.reader.latest_mut()?;
        let position_s = course.map_or(0.0, |course| course.time_at(range.start));
        let starts_playing = service.slot.is_some() && !had_playback && course.is_some_and(Course::is_timed);
        // Servers answer in their own order, so a late deadline would not put a start off.
        let is_held = starts_playing && is_remote && position_s < 1.0 && service.put_off_s.take().is_some();
        let held_s = if starts_playing { self.limits.fetching.hold_s() } else { 0.0 };
        let held_s = if is_held { held_s.max(REMOTE_HOLD_S) } else { held_s };
        run.playback.iter_mut().for_each(|playback| playback.excuse_until(now_s + held_s));
        let read = Read { class: run.class(position_s, service), asked_s: now_s + held_s, run: run.number, position_s };

        let (mut plan, is_last) = (run.plan(file.size(), course, service), range.end == file.size());
        // One request serves both the read and what adjoins it, unless that is less urgent.
        match plan.first_mut() {
            Some((first, class))
                if first.start == range.end && (*class == read.class && !matches!(class, Class::Bulk(_))) =>
            {
                first.start = range.start
            }
            _ => plan.insert(0, (range, read.class)),
        }
        let put_off = |class| match class {
            Class::Continuous { deadline_s } => Class::Continuous { deadline_s: deadline_s + held_s },
            other => other,
        };
        let fetch = |(range, class)| Command::Fetch { file: handle.file, range, class: put_off(class) };
        self.commands.extend(plan.into_iter().map(fetch));
        if let Some(course) = course.filter(|_| is_new || is_last) {
            self.fetch_sequels(handle, course, file, service);
            if is_last {
                self.note_end(now_s, handle, course, file);
            }
        }
        Some(read)
    }

    pub fn handle_reply(&mut self, now_s: f64, handle: HandleId, read: &Read, pool: &dyn Pool) {
        self.lateness.handle_call(now_s);
        let mut runs = self.clients.get_mut(&handle).into_iter().flat_map(|client| client.reader.runs_mut());
        if let Some(run) = runs.find(|run| run.number == read.run) {
            run.handle_reply(now_s, read.asked_s, read.position_s);
        }
        drop(runs);
        self.count_stalls(now_s, handle, pool);
    }

    /// A refused viewer asks again with each read, but one read may take it seconds. So the one that has not asked for
    /// longest is asked for.
    pub(super) fn readmit_one(&mut self, now_s: f64, pool: &dyn Pool) {
        let is_waiting = |handle: &HandleId| self.clients.get(handle).is_some_and(|client| client.reader.is_waiting());
        let refused =
            self.reservations.all().filter(|(handle, stream)| stream.admitted.is_none() && is_waiting(handle));
        let Some((handle, _)) = refused.min_by(|one, other| one.1.asked_s.total_cmp(&other.1.asked_s)) else { return };
        let Some(range) = self.clients.get(&handle).and_then(|client| client.reader.leader()).map(Run::ahead) else {
            return;
        };
        if self.keep_admitted(now_s, handle, pool) {
            let deadline_s = now_s + self.starts.put_off_s().unwrap_or(TIGHT_S);
            self.commands.push_back(Command::Fetch {
                file: handle.file,
                range,
                class: Class::Continuous { deadline_s },
            });
        }
    }

    /// What was fetched of a file from `offset` on is no longer in memory.
    pub fn handle_dropped(&mut self, file: u64, offset: u64) {
        self.clients.range_mut(HandleId::all_of(file)).for_each(|(_, client)| client.reader.replan_from(offset));
    }

    /// For the latest read of a handle.
    fn service(&self, handle: HandleId, file: &dyn File, pool: &dyn Pool) -> Option<Service> {
        let (client, stream, memory) = (self.clients.get(&handle)?, self.reservations.get(handle), self.memory());
        // A copy has no share in a reservation that another run of its handle has earned.
        let is_meant = stream.is_some_and(|stream| stream.explicit || stream.is_recording)
            || client.opening.intent == Intent::Continuous
            || client.reader.latest().is_some_and(Run::is_playing);
        let slot = stream.filter(|_| is_meant).and_then(|stream| stream.admitted);
        let lookahead =
            slot.map_or(Lookahead::UNRESERVED, |_| memory.lookahead(pool.taken_bytes(), pool.is_cache_overfull()));
        Some(Service {
            flow: Flow(handle.serial),
            slot,
            start_deadline_s: None,
            put_off_s: self.starts.put_off_s(),
            is_large: file.is_large(),
            is_ahead_of_program: client.requester != Requester::Program,
            lookahead,
            spare_s: slot
                .filter(|_| self.starts.is_load_light())
                .map_or(0.0, |_| memory.spare_s(lookahead, pool.cache_limit_bytes()).min(self.strain.spare_s())),
            read_ahead_limit_bytes: memory.read_ahead_limit_bytes(),
        })
    }

    /// Lets a new handle carry on another's stream: a closed one's in the same file, as when a web server opens it for
    /// each range request, or one that has got to the end of the file before.
    fn adopt_viewer(&mut self, now_s: f64, handle: HandleId, read: &Range<u64>, course: Course<'_>, file: &dyn File) {
        let lingering = self.clients.range(HandleId::all_of(handle.file));
        let lingering = lingering.filter(|(other, client)| client.closed_s.is_some() && !self.series.has(**other));
        // Scanners look at a file's head again and again, which does not add up to playing it.
        let lingering = lingering.filter(|(other, client)| {
            self.reservations.get(**other).is_some() || !client.reader.has_passed(read, Some(course))
        });
        let near = lingering.filter_map(|(&other, client)| Some((client.reader.distance(read, Some(course))?, other)));
        if let Some((former, closed)) = near.min().and_then(|(_, former)| self.clients.remove_entry(&former)) {
            self.clients.entry(handle).and_modify(|client| {
                (client.reader, client.is_heir, client.is_in_series) = (closed.reader, true, closed.is_in_series);
            });
            return self.reservations.hand_over(former, handle);
        }
        let Some(name) = (read.start == 0 && !self.series.is_empty()).then(|| file.name()).flatten() else { return };
        let opener = self.opening(handle).and_then(|opening| opening.opener);
        let Some(former) = self.series.reader_before(now_s, handle.file, &name, opener) else { return };
        let Some(End { of: Work::Reading { joint_s, .. }, .. }) = self.series.remove(former) else { return };
        let Some(before) = self.clients.get_mut(&former).filter(|before| before.opening.intent == Intent::Auto) else {
            return;
        };
        let (reader, is_closed) =
            (std::mem::take(&mut before.reader).into_next_file(joint_s), before.closed_s.is_some());
        self.clients.entry(handle).and_modify(|client| (client.reader, client.is_in_series) = (reader, true));
        self.reservations.hand_over(former, handle);
        self.reservations.handle_segment(handle, course);
        if is_closed {
            self.forget(former);
        }
    }

    fn note_end(&mut self, now_s: f64, handle: HandleId, course: Course<'_>, file: &dyn File) {
        let Some(Client { opening, reader, .. }) = self.clients.get(&handle) else { return };
        // A look at an index at the end is not the end.
        let has_read_through = reader.position() == file.size() && reader.latest().is_some_and(Run::has_come_far);
        let Some(name) = (has_read_through && !opening.writable).then(|| file.name()).flatten() else { return };
        let (sequel, joint_s) = (file.sequels().next().map(|sequel| sequel.file), course.time_at(file.size()));
        let of = Work::Reading { sequel, is_paced: reader.is_paced(), joint_s };
        self.series.insert(handle, End { name, opener: opening.opener, at_s: now_s, of });
    }

    /// Takes the look-ahead of a viewer of segments on into those that follow.
    fn fetch_sequels(&mut self, handle: HandleId, course: Course<'_>, file: &dyn File, service: Service) {
        let run =
            self.clients.get(&handle).filter(|client| client.is_in_series).and_then(|client| client.reader.latest());
        let Some((run, playback)) = run.and_then(|run| Some((run, run.playback.as_ref()?))) else { return };
        let Some(low_s) = run.proven_low_s(service) else { return };
        let (mut at_s, bytes_per_s) = (course.time_at(file.size()), course.bytes_per_s().max(1) as f64);
        // A segment is read at one go, so the look-ahead is counted from its end.
        let until_s = at_s + low_s * playback.clock_speed();
        if course.time_at(run.position()) + (low_s + service.lookahead.window_rounds as f64) * playback.clock_speed()
            < at_s
        {
            return;
        }
        let mut sequels = file.sequels().take(MAX_SEQUELS);
        while let Some(Sequel { file, size: Some(size) }) = sequels.next().filter(|_| at_s < until_s) {
            let deadline_s = run.deadline_s(playback, at_s, service);
            let most_bytes = (until_s - at_s + service.lookahead.low_s * playback.clock_speed()) * bytes_per_s;
            let range = 0..size.min(most_bytes as u64);
            self.commands.push_back(Command::Fetch { file, range, class: Class::Continuous { deadline_s } });
            self.series.handle_fetched(file, playback.due_s(at_s) + SEQUEL_KEPT_S);
            at_s += size as f64 / bytes_per_s;
        }
        sequels.take(SEQUELS_MADE_READY).for_each(drop);
    }

    /// Brings a handle's reservation in line with what its reader is doing, and the reader's clock with that.
    fn review_viewer(
        &mut self,
        now_s: f64,
        handle: HandleId,
        course: Option<Course<'_>>,
        file: &dyn File,
        pool: &dyn Pool,
    ) {
        let Some(client) = self.clients.get(&handle) else { return };
        let is_held = self.reservations.get(handle).is_some_and(|stream| stream.explicit || stream.is_recording);
        match (client.reader.playback().filter(|_| client.is_viewing()), course) {
            _ if is_held => {}
            (Some(playback), Some(course)) => {
                let (speed, is_doubtful) = (
                    client.reader.speed_in_all(course),
                    playback.is_doubtful() && client.opening.intent == Intent::Auto,
                );
                self.reservations.enter_viewer(handle, file, course, speed);
                self.reservations.set_doubtful(handle, is_doubtful);
                let is_outdated = self.reservations.get(handle).is_some_and(|stream| {
                    (speed / stream.speed - 1.0).abs() > SPEED_TOLERANCE && now_s >= stream.asked_s + RETRY_S
                });
                if is_outdated {
                    let capacity = || Capacity::of(self.limits, pool);
                    self.reservations.rebook(
                        now_s,
                        handle,
                        speed,
                        capacity,
                        self.strain.speed_to_count_on(now_s, false),
                    );
                }
                self.keep_admitted(now_s, handle, pool);
            }
            _ => self.reservations.remove(handle),
        }
        let booked = self.reservations.get(handle).filter(|stream| stream.admitted.is_some() && !is_held);
        let most = booked.map_or(f64::INFINITY, |stream| stream.speed * (1.0 + SPEED_TOLERANCE));
        let run = self.clients.get_mut(&handle).and_then(|client| client.reader.latest_mut());
        if let Some(playback) = run.and_then(|run| run.playback.as_mut()) {
            playback.run_clock_at(playback.speed().min(most));
        }
    }
}
