//! Writes: which recording they belong to, whether that is admitted, and how its data is treated.

use super::Controller;
use crate::controller::client::{Client, HandleId};
use crate::controller::memory::MIB;
use crate::controller::series::{End, Work};
use crate::controller::snapshot::{File, Intent, Pool};
use crate::request::Class;

/// How long a recorder's data may wait for the disks.
const DEADLINE_S: f64 = 1.5;
/// A recorder is not held back until it has this much unwritten, which only failing disks can cause.
const BUFFER_S: f64 = 12.0;
/// Files that follow each other any faster are being copied or unpacked.
const SHORTEST_SEGMENT_S: f64 = 0.4;
/// The kernel may tell of one segment's closing this long after the next has begun.
const OVERLAP_S: f64 = 1.0;

impl Controller {
    /// Brings a handle's reservation in line with what its writer is doing.
    pub fn handle_write(
        &mut self,
        now_s: f64,
        handle: HandleId,
        appended_bytes: u64,
        file: &dyn File,
        pool: &dyn Pool,
    ) {
        self.lateness.handle_call(now_s);
        let Some(Client { opening, writer, .. }) = self.clients.get_mut(&handle) else { return };
        let (intent, is_continuous) = (opening.intent, opening.intent == Intent::Continuous);
        self.lateness.unheard_since_s(now_s).inspect(|&since_s| writer.handle_unheard(since_s));
        writer.handle_write(now_s, appended_bytes, file, is_continuous);
        self.adopt_recorder(now_s, handle, file);
        self.count_stalls(now_s, handle, pool);

        let Some(Client { writer, .. }) = self.clients.get(&handle) else { return };
        let rate = writer.pace.steady_bytes_per_s().or(file.stated_bytes_per_s().filter(|_| is_continuous));
        if let Some(rate) = rate.filter(|_| intent != Intent::Discrete) {
            self.reservations.enter_recorder(handle, file, rate);
            self.reservations.set_doubtful(handle, writer.pace.is_doubtful() && !is_continuous);
            self.keep_admitted(now_s, handle, pool);
        } else if self.reservations.get(handle).is_some_and(|stream| stream.is_recording && !stream.explicit) {
            self.reservations.remove(handle);
        }
    }

    /// A write has to wait, until it is handled or fails.
    pub fn handle_held_back(&mut self, now_s: f64, handle: HandleId) {
        self.clients.entry(handle).and_modify(|client| client.writer.handle_wait(now_s));
    }

    pub fn handle_failed_write(&mut self, now_s: f64, handle: HandleId) {
        self.clients.entry(handle).and_modify(|client| client.writer.handle_reply(now_s));
    }

    /// The writer has chosen to wait for the disks, and so shows their pace.
    pub fn handle_synced(&mut self, handle: HandleId, waited_s: f64) {
        self.clients.entry(handle).and_modify(|client| client.writer.pace.handle_wait(waited_s));
    }

    /// Lets a new file's writer carry on from the one that wrote the segment before it.
    fn adopt_recorder(&mut self, now_s: f64, handle: HandleId, file: &dyn File) {
        let Some(client) = self.clients.get(&handle).filter(|client| !client.is_heir && !self.series.is_empty()) else {
            return;
        };
        let Some(began_s) = client.writer.first_write_s.filter(|began_s| now_s < began_s + OVERLAP_S) else { return };
        let before = file.name().and_then(|name| self.series.writer_before(&name, client.opening.opener, began_s));
        let Some((former, before)) = before.and_then(|former| self.clients.remove_entry(&former)) else { return };
        let is_spaced = before.writer.first_write_s.is_some_and(|first_s| began_s >= first_s + SHORTEST_SEGMENT_S);
        // A muxer writes a small segment only as it closes it, just before it begins the next.
        let is_segment = is_spaced || before.writer.is_spaced;
        self.clients.entry(handle).and_modify(|client| {
            (client.is_heir, client.is_in_series) = (true, is_segment);
            client.writer.is_spaced = is_spaced;
            if is_segment {
                before.writer.pace.carry_on_as(now_s, &mut client.writer.pace);
            }
        });
        if is_segment {
            self.reservations.hand_over(former, handle);
        }
        self.forget(former);
    }

    /// Returns whether another file may carry on from this one.
    pub(super) fn note_segment(&mut self, handle: HandleId, file: &dyn File) -> bool {
        let client = self.clients.get(&handle).filter(|client| client.writer.has_written_a_segment());
        let Some((client, name)) = client.and_then(|client| Some((client, file.name()?))) else { return false };
        let at_s = client.writer.first_write_s.unwrap_or_default();
        self.series.insert(handle, End { name, opener: client.opening.opener, at_s, of: Work::Writing })
    }

    pub fn has_recordings(&self) -> bool {
        self.reservations.all().any(|(_, stream)| stream.is_recording)
    }

    /// Whether the file is being recorded, and the recording keeps within its reservation. `dirty_bytes` gives what a
    /// file has yet to write.
    pub fn is_recording_in_time(&self, file: u64, dirty_bytes: impl Fn(u64) -> u64) -> bool {
        self.reservations.recording(file).is_some_and(|(bytes_per_s, files)| {
            let buffer_bytes = ((bytes_per_s * BUFFER_S) as u64).clamp(4 * MIB, self.limits.memory_bytes / 2);
            files.map(dirty_bytes).sum::<u64>() < buffer_bytes
        })
    }

    /// The class of a file's writes, if it is being recorded in time.
    pub fn recording_class(&self, now_s: f64, file: u64, dirty_bytes: impl Fn(u64) -> u64) -> Option<Class> {
        self.is_recording_in_time(file, dirty_bytes).then_some(Class::Continuous { deadline_s: now_s + DEADLINE_S })
    }
}
