//! Which streams the disks have promised to carry.

use std::collections::BTreeMap;

use super::capacity::{Capacity, Claim, Headroom};
use super::client::{Clients, HandleId};
use super::snapshot::File;
use super::strain::Strain;
use crate::admission::Demand;

pub(super) struct Stream {
    claim: Claim,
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
}

#[derive(Default)]
pub(super) struct Reservations {
    streams: BTreeMap<HandleId, Stream>,
    admitted_bytes_per_s: f64,
    admissions: u64,
    /// Of admitted streams.
    glitches: u64,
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

    pub fn admitted_bytes_per_s(&self) -> f64 {
        self.admitted_bytes_per_s
    }

    pub fn glitches(&self) -> u64 {
        self.glitches
    }

    /// The rate of an admitted recorder of the file.
    pub fn recording_bytes_per_s(&self, file: u64) -> Option<f64> {
        let mut streams = self.streams.range(HandleId::all_of(file)).map(|(_, stream)| stream);
        streams.find(|stream| stream.is_recording && stream.admitted.is_some()).map(Stream::bytes_per_s)
    }

    pub fn headroom(&self, capacity: Capacity, speed: f64) -> Headroom {
        Headroom { capacity, admitted: self.admitted().map(|(_, stream)| stream.claim.clone()).collect(), speed }
    }

    pub fn count_glitch(&mut self, handle: HandleId, was_admitted: bool) {
        if let Some(stream) = self.streams.get_mut(&handle) {
            stream.glitches += 1;
            self.glitches += u64::from(was_admitted && stream.admitted.is_some());
        }
    }

    pub fn set_explicit(&mut self, handle: HandleId, explicit: bool) {
        self.streams.entry(handle).and_modify(|stream| stream.explicit = explicit);
    }

    fn set_admitted(&mut self, handle: HandleId, order: Option<u64>) {
        self.streams.entry(handle).and_modify(|stream| stream.admitted = order);
        self.admitted_bytes_per_s = self.admitted().map(|(_, stream)| stream.bytes_per_s()).sum();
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
        } else if let Some(stream) = self.streams.remove(&from) {
            self.streams.insert(to, stream);
        }
    }

    /// Enters a handle's stream, not yet admitted, unless it has one. A recorder says at what rate it writes. Returns
    /// false if the rate is not known.
    pub fn enter(&mut self, handle: HandleId, file: &dyn File, recording_bytes_per_s: Option<f64>) -> bool {
        let recorded = recording_bytes_per_s.map(|rate| Demand::constant(rate * file.copies() as f64));
        if let Some(stream) = self.streams.get_mut(&handle) {
            if let Some(demand) = recorded.filter(|_| !stream.explicit) {
                (stream.claim, stream.is_recording) = (Claim::anywhere(demand), true);
            }
            return true;
        }
        let is_recording = recorded.is_some();
        let claim = match (recorded, file.timeline(), file.stated_bytes_per_s()) {
            (Some(demand), ..) => Claim::anywhere(demand),
            (_, Some(timeline), _) => {
                Claim::of_file(Demand::from_fragments(&timeline.fragment_sizes()), file.placement())
            }
            (_, _, Some(rate)) => Claim::of_file(Demand::constant(rate), file.placement()),
            _ => return false,
        };
        let asked_s = f64::NEG_INFINITY;
        self.streams
            .insert(handle, Stream { claim, is_recording, explicit: false, admitted: None, asked_s, glitches: 0 });
        true
    }

    /// Tries to admit a stream that has been entered, if need be in the place of those whose handles are closed.
    pub fn try_admit(
        &mut self,
        now_s: f64,
        handle: HandleId,
        clients: &Clients,
        capacity: &Capacity,
        strain: &Strain,
    ) -> bool {
        let asked_s = self.streams.get_mut(&handle).map(|stream| std::mem::replace(&mut stream.asked_s, now_s));
        let speed = strain.speed_to_count_on(now_s, asked_s.is_some_and(f64::is_finite));
        let guest = clients.get(&handle).and_then(|client| client.opening.guest);
        // What a guest has reserved and is not using counts twice, so no guest can block more than half.
        let is_idle = |other: HandleId| {
            let client = clients.get(&other).filter(|client| guest.is_some() && client.opening.guest == guest);
            client.is_some_and(|client| !client.reader.is_consuming() && !client.is_recording())
        };
        self.set_admitted(handle, Some(self.admissions));
        while !self.is_feasible(capacity, speed, is_idle) {
            let closed = self.admitted().filter_map(|(other, _)| Some((clients.get(&other)?.closed_s?, other)));
            let Some((_, longest_closed)) = closed.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                self.set_admitted(handle, None);
                return false;
            };
            self.remove(longest_closed);
        }
        self.admissions += 1;
        true
    }

    /// Turns out the newest stream that can be, unless the disks could carry all at `speed`.
    pub fn shed_newest(&mut self, now_s: f64, capacity: impl FnOnce() -> Capacity, speed: f64) -> Option<HandleId> {
        let revocable = self.admitted().filter(|(_, stream)| !stream.explicit);
        let (newest, _) = revocable.max_by_key(|(_, stream)| stream.admitted)?;
        if self.is_feasible(&capacity(), speed, |_| false) {
            return None;
        }
        self.set_admitted(newest, None);
        self.streams.entry(newest).and_modify(|stream| stream.asked_s = now_s);
        Some(newest)
    }

    fn is_feasible(&self, capacity: &Capacity, speed: f64, counts_twice: impl Fn(HandleId) -> bool) -> bool {
        let again = self.admitted().filter(|&(handle, _)| counts_twice(handle));
        capacity.carries(&Vec::from_iter(self.admitted().chain(again).map(|(_, stream)| &stream.claim)), speed)
    }
}
