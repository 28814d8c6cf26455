//! Which streams the disks have promised to carry.
//!
//! An explicit reservation is held until its handle is closed. Any other lasts while its reader plays, and a refused
//! reader is served as bulk and asks again from time to time.

use std::collections::BTreeMap;
use std::ops::Range;

use tactfs_layout::inode::HandleClass;
use tactfs_qos::admission::{self, Demand, Terms};
use tactfs_qos::lookahead::Lookahead;
use tactfs_qos::scheduler::INTERACTIVE_SHARE;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::memory::Budget;
use crate::state::{Event, State, Step, Stop};

const RETRY_S: f64 = 1.0;
/// A viewer that pauses for longer gives up its place.
const PAUSE_S: f64 = 30.0;
/// A reader that has not shown a viewer's pace gives it up sooner.
const UNPROVEN_PAUSE_S: f64 = 4.0;
/// How long a closed stream waits for the next range request.
const LINGER_S: f64 = 12.0;
/// Streams are turned out only when the disks are this much slower than the least that would refuse them.
const YIELD_HYSTERESIS: f64 = 1.15;

pub(crate) struct Stream {
    demand: Demand,
    only_disk: Option<usize>,
    explicit: bool,
    /// Its place in the order of admission.
    pub admitted: Option<u64>,
    asked_s: f64,
    pub glitches: u64,
}

impl Stream {
    pub fn bytes_per_s(&self) -> f64 {
        self.demand.mean_bytes_per_round()
    }
}

#[derive(Default)]
pub(crate) struct Reservations {
    pub streams: BTreeMap<Handle, Stream>,
    admitted_bytes_per_s: f64,
    reviewed_s: f64,
    /// Handles that were reading in bulk at the last review.
    pub copiers: u64,
    /// Of admitted streams, since the pool was mounted.
    pub glitches: u64,
}

impl Reservations {
    pub fn lookahead(&self, budget: Budget) -> Lookahead {
        Lookahead::within(budget.stream_bytes(), self.admitted_bytes_per_s).unwrap_or(Lookahead::LEAST)
    }

    pub fn count_glitch(&mut self, handle: Handle) {
        if let Some(stream) = self.streams.get_mut(&handle) {
            stream.glitches += 1;
            self.glitches += u64::from(stream.admitted.is_some());
        }
    }

    fn admitted(&self) -> impl Iterator<Item = (&Handle, &Stream)> {
        self.streams.iter().filter(|(_, stream)| stream.admitted.is_some())
    }

    fn set_admitted(&mut self, handle: Handle, order: Option<u64>) {
        self.streams.entry(handle).and_modify(|stream| stream.admitted = order);
        self.admitted_bytes_per_s = self.admitted().map(|(_, stream)| stream.bytes_per_s()).sum();
    }

    fn remove(&mut self, handle: Handle) {
        if self.streams.contains_key(&handle) {
            self.set_admitted(handle, None);
            self.streams.remove(&handle);
        }
    }
}

impl State {
    /// Whether memory and every disk can carry the admitted streams, if the disks were `speed` times as fast as measured.
    fn is_feasible(&self, speed: f64) -> bool {
        let reservations = &self.reservations;
        let Some(lookahead) = Lookahead::within(self.budget.stream_bytes(), reservations.admitted_bytes_per_s) else {
            return false;
        };
        let disks = self
            .disks
            .iter()
            .map(|(_, disk)| admission::Disk { model: &disk.model, slowdown: disk.slowdown() / speed });
        let streams = reservations
            .admitted()
            .map(|(_, stream)| admission::Stream { demand: &stream.demand, only_disk: stream.only_disk });
        let terms =
            Terms { window_rounds: lookahead.window_rounds, interactive_share: INTERACTIVE_SHARE, ..Terms::default() };
        admission::admits(&disks.collect::<Vec<_>>(), &streams.collect::<Vec<_>>(), &terms)
    }

    /// Tries to admit a handle's stream, if need be in the place of those whose handles are closed.
    fn try_admit(&mut self, handle: Handle, now_s: f64) -> Step<bool> {
        if !self.reservations.streams.contains_key(&handle) {
            let only_disk = self.only_disk(handle.ino)?.map(|disk| disk.index());
            let (inode, content) = self.nodes.file(handle.ino)?;
            let demand = match (content.timing.timeline(inode), inode.settings.bits_per_s) {
                (Some(timeline), _) => Demand::from_fragments(&timeline.fragment_sizes()),
                (None, Some(bits_per_s)) => Demand::constant(bits_per_s as f64 / 8.0),
                (None, None) => return Err(Error::Invalid("the file has no time map; set user.tactfs.bitrate").into()),
            };
            let stream = Stream { demand, only_disk, explicit: false, admitted: None, asked_s: now_s, glitches: 0 };
            self.reservations.streams.insert(handle, stream);
        }
        let order = self.next_serial();
        self.reservations.streams.entry(handle).and_modify(|stream| stream.asked_s = now_s);
        self.reservations.set_admitted(handle, Some(order));
        while !self.is_feasible(1.0) {
            let closed = self
                .reservations
                .admitted()
                .filter_map(|(&other, _)| Some((self.handles.get(&other)?.closed_s?, other)));
            let Some((_, longest_closed)) = closed.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                self.reservations.set_admitted(handle, None);
                return Ok(false);
            };
            self.reservations.remove(longest_closed);
        }
        Ok(true)
    }

    /// Brings a handle's reservation in line with what its reader is doing, and returns whether it holds one.
    pub fn review_reservation(&mut self, handle: Handle, now_s: f64) -> bool {
        let Some(open) = self.handles.get(&handle) else { return false };
        let is_playing = open.reader.is_playing();
        let wants_one = is_playing || (open.class == HandleClass::Continuous && open.reader.playback.is_some());
        match self.reservations.streams.get(&handle) {
            Some(stream) if stream.explicit => true,
            _ if !wants_one => {
                self.reservations.remove(handle);
                false
            }
            Some(stream) if stream.admitted.is_some() || now_s < stream.asked_s + RETRY_S => stream.admitted.is_some(),
            _ => {
                let admitted = self.try_admit(handle, now_s).unwrap_or(false);
                // What it has requested as bulk is raised to its new class by being requested again.
                self.handles
                    .entry(handle)
                    .and_modify(|open| open.reader.replan_from(if admitted { 0 } else { u64::MAX }));
                admitted
            }
        }
    }

    /// Lets a new handle carry on a closed one's stream, as when a web server opens the file for each range request.
    pub fn adopt_stream(&mut self, handle: Handle, read: &Range<u64>) {
        if self.handles.get(&handle).is_none_or(|open| open.reader.has_read() || open.class == HandleClass::Discrete) {
            return;
        }
        let timeline = self.nodes.peek(handle.ino).and_then(|node| node.content()?.timing.timeline(&node.inode));
        let lingering = self.handles.range(Handle::all_of(handle.ino)).filter(|(_, open)| open.closed_s.is_some());
        let near = lingering.filter(|(_, open)| open.reader.is_near(read, timeline));
        let Some((&former, _)) = near.min_by_key(|(_, open)| open.reader.position().abs_diff(read.start)) else {
            return;
        };
        if let Some(closed) = self.handles.remove(&former) {
            self.handles.entry(handle).and_modify(|open| open.reader = closed.reader);
        }
        if self.reservations.streams.contains_key(&handle) {
            self.reservations.remove(former);
        } else if let Some(stream) = self.reservations.streams.remove(&former) {
            self.reservations.streams.insert(handle, stream);
        }
    }

    pub fn close_reader(&mut self, handle: Handle) {
        let (now_s, node) = (self.clock.now_s(), self.nodes.peek(handle.ino));
        let size =
            node.filter(|node| node.content().is_some_and(|content| content.timing.timeline(&node.inode).is_some()));
        let size = size.map_or(0, |node| node.inode.size);
        let Some(open) = self.handles.get_mut(&handle) else { return };
        if !(open.class == HandleClass::Auto && open.reader.has_read() && open.reader.position() < size) {
            return self.forget_reader(handle);
        }
        open.closed_s = Some(now_s);
        if !open.reader.playback.as_ref().is_some_and(|playback| playback.is_paced()) {
            self.stop_serving(handle);
        }
    }

    /// Ends a reader's reservation and its requests.
    fn stop_serving(&mut self, handle: Handle) {
        self.reservations.remove(handle);
        if let Some(open) = self.handles.get_mut(&handle) {
            let ahead = open.reader.ahead();
            open.reader.replan_from(0);
            self.withdraw(handle.ino, ahead);
        }
    }

    fn forget_reader(&mut self, handle: Handle) {
        self.stop_serving(handle);
        self.handles.remove(&handle);
    }

    /// Lets idle streams lapse, and turns out the newest if the disks have become too slow for all.
    pub fn review_streams(&mut self, now_s: f64) {
        if now_s < self.reservations.reviewed_s + RETRY_S / 2.0 {
            return;
        }
        (self.reservations.reviewed_s, self.reservations.copiers) = (now_s, 0);
        let (mut gone, mut paused) = (Vec::new(), Vec::new());
        for (&handle, open) in &self.handles {
            let idle_s = now_s - open.reader.last_read_s;
            let is_paced = open.reader.playback.as_ref().is_some_and(|playback| playback.is_paced());
            let is_waiting = open.reader.playback.as_ref().is_some_and(|playback| playback.is_waiting());
            let lapses = self.reservations.streams.get(&handle).is_some_and(|stream| !stream.explicit) && !is_waiting;
            if open.closed_s.is_some_and(|closed_s| now_s > closed_s + LINGER_S) {
                gone.push(handle);
            } else if lapses && idle_s > if is_paced { PAUSE_S } else { UNPROVEN_PAUSE_S } {
                paused.push(handle);
            }
            self.reservations.copiers +=
                u64::from(open.reader.is_copying() && idle_s < UNPROVEN_PAUSE_S && open.closed_s.is_none());
        }
        gone.into_iter().for_each(|handle| self.forget_reader(handle));
        paused.into_iter().for_each(|handle| self.stop_serving(handle));

        loop {
            let revocable = self.reservations.admitted().filter(|(_, stream)| !stream.explicit);
            match revocable.max_by_key(|(_, stream)| stream.admitted) {
                Some((&newest, _)) if !self.is_feasible(YIELD_HYSTERESIS) => {
                    self.reservations.set_admitted(newest, None)
                }
                _ => return,
            }
        }
    }

    fn set_class(&mut self, handles: &[Handle], class: HandleClass) -> Step<()> {
        handles.iter().try_for_each(|&handle| self.open_file(handle).map(drop))?;
        let now_s = self.clock.now_s();
        let mut added = Vec::new();
        for &handle in handles.iter().filter(|_| class == HandleClass::Continuous) {
            if self.reservations.streams.get(&handle).is_none_or(|stream| stream.admitted.is_none()) {
                added.push(handle);
                let admitted = self.try_admit(handle, now_s);
                if !matches!(admitted, Ok(true)) {
                    added.into_iter().for_each(|handle| self.reservations.remove(handle));
                    return admitted.and(Err(Error::Refused.into()));
                }
            }
        }
        for &handle in handles {
            self.open_file(handle)?.class = class;
            self.reservations
                .streams
                .entry(handle)
                .and_modify(|stream| stream.explicit = class == HandleClass::Continuous);
            if class == HandleClass::Discrete
                || !self.open_file(handle)?.reader.is_playing() && class == HandleClass::Auto
            {
                self.reservations.remove(handle);
            }
        }
        Ok(())
    }
}

impl Engine {
    /// Classes all of `handles` or, if the disks cannot carry them all as streams, none.
    pub async fn set_handle_class(&self, handles: &[Handle], class: HandleClass) -> Result<()> {
        // `close` returns before the kernel tells us of it, so a place that was just given up may be free in a moment.
        let give_up_s = self.lock().clock.now_s() + 0.05;
        self.step(|state| match state.set_class(handles, class) {
            Err(Stop::Fail(Error::Refused)) if state.clock.now_s() < give_up_s => Err(Stop::Wait(Event::Tick)),
            outcome => outcome,
        })
        .await
    }

    pub fn handle_class(&self, handle: Handle) -> Result<HandleClass> {
        Ok(self.lock().open_file(handle)?.class)
    }
}
