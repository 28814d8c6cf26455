//! When a handle asks for a reservation, and when it gives it up.
//!
//! An explicit reservation is held until its handle is closed. Any other lasts while its reader plays or its writer
//! records. One that is refused is served as bulk and asks again from time to time.

use std::ops::Range;

use tactfs_layout::inode::HandleClass;
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_qos::playback::MAX_PLAYING_SPEED;
use tactfs_qos::request::Class;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::state::{Event, State, Step, Stop};

const RETRY_S: f64 = 0.5;
/// A viewer that pauses for longer gives up its place.
const PAUSE_S: f64 = 30.0;
/// A reader that has not shown a viewer's pace gives it up sooner.
const UNPROVEN_PAUSE_S: f64 = 4.0;
/// How long a closed stream waits for the next range request.
const LINGER_S: f64 = 12.0;
/// A steady writer of unknown content is taken for a recorder up to 200 Mbit/s.
const UNTIMED_RECORDING_BYTES_PER_S: f64 = 25e6;
/// How long a recorder's data may wait for the disks.
const RECORDING_DEADLINE_S: f64 = 1.5;
/// A recorder is not held back until it has this much unwritten, which only failing disks can cause.
const RECORDING_BUFFER_S: f64 = 12.0;

impl State {
    /// Whether a handle's stream is admitted, after asking again if it is time to.
    fn keep_admitted(&mut self, handle: Handle, now_s: f64) -> bool {
        let Some(stream) = self.reservations.streams.get(&handle) else { return false };
        if stream.admitted.is_some() || now_s < stream.asked_s + RETRY_S {
            return stream.admitted.is_some();
        }
        let admitted = self.try_admit(handle, now_s);
        if admitted {
            self.handles.entry(handle).and_modify(|open| open.reader.handle_admission());
        }
        admitted
    }

    /// Brings a handle's reservation in line with what its writer is doing.
    pub fn follow_writer(&mut self, handle: Handle, appended_bytes: u64) -> Step<()> {
        let ((inode, content), now_s) = (self.nodes.file(handle.ino)?, self.clock.now_s());
        let stated_rate = inode.settings.bits_per_s.map(|bits_per_s| bits_per_s as f64 / 8.0);
        let timeline = content.timing.timeline(inode).filter(|timeline| timeline.seconds() > 1);
        let media_rate = timeline.map(|timeline| timeline.bytes_per_s() as f64).or(stated_rate);
        let open = self.handles.get_mut(&handle).ok_or(Error::BadHandle)?;
        let is_continuous = open.class == HandleClass::Continuous;
        let limit = media_rate.map_or(UNTIMED_RECORDING_BYTES_PER_S, |rate| rate * MAX_PLAYING_SPEED);
        open.pace.handle_write(
            now_s,
            appended_bytes,
            if is_continuous { limit.max(UNTIMED_RECORDING_BYTES_PER_S) } else { limit },
        );
        open.last_write_s = now_s;
        let rate = open.pace.steady_bytes_per_s().or(stated_rate.filter(|_| is_continuous));
        if let Some(rate) = rate.filter(|_| open.class != HandleClass::Discrete) {
            self.enter_stream(handle, Some(rate))?;
            self.keep_admitted(handle, now_s);
        } else if self.reservations.streams.get(&handle).is_some_and(|stream| stream.is_recording && !stream.explicit) {
            self.reservations.remove(handle);
        }
        Ok(())
    }

    fn recording_bytes_per_s(&self, ino: Ino) -> Option<f64> {
        let mut streams = self.reservations.streams.range(Handle::all_of(ino)).map(|(_, stream)| stream);
        streams.find(|stream| stream.is_recording && stream.admitted.is_some()).map(|stream| stream.bytes_per_s())
    }

    /// How much unwritten data a file may have as a recording, whatever other writers have.
    pub fn recording_buffer_bytes(&self, ino: Ino) -> u64 {
        self.recording_bytes_per_s(ino).map_or(0, |rate| ((rate * RECORDING_BUFFER_S) as u64).max(4 * MIB))
    }

    /// The class of a file's writes, if it is being recorded and keeps within its reservation.
    pub fn recording_class(&self, ino: Ino) -> Option<Class> {
        let dirty_bytes = self.nodes.peek_content(ino)?.dirty_blocks() * BLOCK;
        let deadline_s = self.clock.now_s() + RECORDING_DEADLINE_S;
        (dirty_bytes < self.recording_buffer_bytes(ino)).then_some(Class::Continuous { deadline_s })
    }

    /// Brings a handle's reservation in line with what its reader is doing, and returns whether it holds one.
    pub fn review_reservation(&mut self, handle: Handle, now_s: f64) -> bool {
        let Some(open) = self.handles.get(&handle) else { return false };
        let is_playing = open.reader.is_playing();
        let wants_one = is_playing || (open.class == HandleClass::Continuous && open.reader.playback.is_some());
        match self.reservations.streams.get(&handle) {
            Some(stream) if stream.explicit || stream.is_recording => stream.admitted.is_some(),
            _ if wants_one => self.enter_stream(handle, None).is_ok() && self.keep_admitted(handle, now_s),
            _ => {
                self.reservations.remove(handle);
                false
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
        if !open.reader.is_paced() || open.writable {
            self.stop_serving(handle);
        }
    }

    /// Ends a reader's reservation and its requests.
    fn stop_serving(&mut self, handle: Handle) {
        self.reservations.remove(handle);
        self.withdraw_lookahead(handle);
    }

    pub fn withdraw_lookahead(&mut self, handle: Handle) {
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
        self.watch_slack(now_s);
        if now_s < self.reservations.reviewed_s + RETRY_S {
            return;
        }
        (self.reservations.reviewed_s, self.reservations.copiers) = (now_s, 0);
        let (mut gone, mut paused) = (Vec::new(), Vec::new());
        for (&handle, open) in &self.handles {
            let idle_s = now_s - open.reader.last_read_s.max(open.last_write_s);
            let is_paced = open.reader.is_paced() || open.pace.steady_bytes_per_s().is_some();
            let is_waiting = open.reader.playback.as_ref().is_some_and(|playback| playback.is_waiting());
            // A reader with no reservation has none to lose, but what was fetched ahead of it takes memory.
            let lapses =
                self.reservations.streams.get(&handle).map_or(open.reader.has_lookahead(), |stream| !stream.explicit)
                    && !is_waiting;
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

        self.shed_streams();
    }

    /// Makes an explicit reservation. A writer of unknown rate gets its own later, once it has shown its pace.
    fn reserve(&mut self, handle: Handle, now_s: f64) -> Step<()> {
        let (writable, (inode, _)) = (self.open_file(handle)?.writable, self.nodes.file(handle.ino)?);
        let stated_rate = inode.settings.bits_per_s.map(|bits_per_s| bits_per_s as f64 / 8.0);
        match self.enter_stream(handle, stated_rate.filter(|_| writable)) {
            Err(Stop::Fail(Error::Invalid(_))) if writable => Ok(()),
            entered => {
                entered.and_then(|()| if self.try_admit(handle, now_s) { Ok(()) } else { Err(Error::Refused.into()) })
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
                if let Err(refusal) = self.reserve(handle, now_s) {
                    added.into_iter().for_each(|handle| self.reservations.remove(handle));
                    return Err(refusal);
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
