//! Which streams the disks have promised to carry.

use std::collections::BTreeMap;

use tactfs_qos::admission::Demand;

use crate::capacity::Claim;
use crate::error::Error;
use crate::handle::Handle;
use crate::state::{State, Step};

/// Streams are turned out only when the disks are this much slower than the least that would refuse them.
const YIELD_HYSTERESIS: f64 = 1.15;

/// The test is for streams in full flow, but each starts with no slack and has to build it up. So when streams come within
/// this factor of the limit, the slack that the disks really have counts too.
const NEAR_LIMIT: f64 = 0.94;
/// Once they are late, streams are turned out down to this factor of the limit. Until there is slack again they return
/// only below it, since each coming and going wastes a start.
const LAST_RESORT: f64 = 0.8;
/// A stream that has been refused can wait until the others have built theirs.
const SLACK_TO_RETURN_S: f64 = 0.6;
const SLACK_TO_STAY_S: f64 = 0.3;
/// With less, one slow request makes a stream late.
const SCARCE_SLACK_S: f64 = 0.15;
/// Turning a stream out takes a while to tell, so the next waits this long, or less as slack runs out.
const SHEDDING_INTERVAL_S: f64 = 0.4;
/// For this long after one has been turned out, the limit is taken to be lower.
const CAUTION_S: f64 = 5.0;

/// The part of the disks' measured speed that streams may count on. It has no steps, because a start shows in the slack
/// only a second later, and a whole crowd would get in under one threshold.
fn trusted_speed(slack_s: f64) -> f64 {
    let progress = |from_s: f64, to_s: f64| ((slack_s - from_s) / (to_s - from_s)).clamp(0.0, 1.0);
    LAST_RESORT
        + (NEAR_LIMIT - LAST_RESORT) * progress(-SCARCE_SLACK_S, SCARCE_SLACK_S)
        + (1.0 - NEAR_LIMIT) * progress(SLACK_TO_STAY_S, SLACK_TO_RETURN_S)
}

pub(crate) struct Stream {
    pub claim: Claim,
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
        self.claim.demand.mean_bytes_per_round()
    }
}

#[derive(Default)]
pub(crate) struct Reservations {
    pub streams: BTreeMap<Handle, Stream>,
    pub admitted_bytes_per_s: f64,
    admissions: u64,
    pub reviewed_s: f64,
    /// By how much the tightest disk has lately had less than a second of slack.
    strain_s: f64,
    shed_s: Option<f64>,
    /// Handles that were reading in bulk at the last review.
    pub copiers: u64,
    /// Of admitted streams, since the pool was mounted.
    pub glitches: u64,
}

impl Reservations {
    pub fn count_glitch(&mut self, handle: Handle, was_admitted: bool) {
        if let Some(stream) = self.streams.get_mut(&handle) {
            stream.glitches += 1;
            self.glitches += u64::from(was_admitted && stream.admitted.is_some());
        }
    }

    /// The part of the disks' measured speed that a stream may count on as it asks for a place.
    pub fn speed_to_count_on(&self, now_s: f64, has_asked_before: bool) -> f64 {
        let has_just_shed = self.shed_s.is_some_and(|shed_s| now_s < shed_s + CAUTION_S);
        let slack_s = f64::min(1.0 - self.strain_s, if has_just_shed { SLACK_TO_STAY_S } else { 1.0 });
        if has_asked_before && slack_s < SLACK_TO_RETURN_S { LAST_RESORT } else { trusted_speed(slack_s) }
    }

    /// Takes in a tick's slack. If that calls for turning a stream out, returns the speed to judge the disks by.
    fn handle_slack(&mut self, now_s: f64, slack_s: f64) -> Option<f64> {
        self.strain_s += (1.0 - slack_s.clamp(-0.5, 1.0) - self.strain_s) / 3.0;
        let left = (1.0 - self.strain_s) / SLACK_TO_STAY_S;
        let is_due = self.shed_s.is_none_or(|shed_s| now_s >= shed_s + left * left.abs() * SHEDDING_INTERVAL_S);
        (left < 1.0 && is_due).then(|| trusted_speed(1.0 - self.strain_s))
    }

    pub fn admitted(&self) -> impl Iterator<Item = (&Handle, &Stream)> {
        self.streams.iter().filter(|(_, stream)| stream.admitted.is_some())
    }

    fn set_admitted(&mut self, handle: Handle, order: Option<u64>) {
        self.streams.entry(handle).and_modify(|stream| stream.admitted = order);
        self.admitted_bytes_per_s = self.admitted().map(|(_, stream)| stream.bytes_per_s()).sum();
    }

    pub fn remove(&mut self, handle: Handle) {
        if self.streams.contains_key(&handle) {
            self.set_admitted(handle, None);
            self.streams.remove(&handle);
        }
    }
}

impl State {
    /// Whether memory and every working disk can carry the admitted streams, if the disks were `speed` times as fast as
    /// measured. What `guest` has reserved and is not using counts twice, so no guest can block more than half.
    fn is_feasible(&self, speed: f64, guest: Option<u32>) -> bool {
        let is_idle_claim = |handle: &Handle| {
            let open = self.handles.get(handle).filter(|open| guest.is_some() && open.guest == guest);
            open.is_some_and(|open| !open.reader.is_consuming() && open.pace.steady_bytes_per_s().is_none())
        };
        let idle_claims = self.reservations.admitted().filter(|(handle, _)| is_idle_claim(handle));
        let claims = self.reservations.admitted().chain(idle_claims).map(|(_, stream)| &stream.claim);
        self.capacity().carries(&claims.collect::<Vec<_>>(), speed)
    }

    /// Enters a handle's stream, not yet admitted, unless it has one. A recorder says at what rate it writes.
    pub fn enter_stream(&mut self, handle: Handle, recording_bytes_per_s: Option<f64>) -> Step<()> {
        let recorded = recording_bytes_per_s.map(|rate| Demand::constant(rate * self.copies_of(handle.ino) as f64));
        if let Some(stream) = self.reservations.streams.get_mut(&handle) {
            if let Some(demand) = recorded.filter(|_| !stream.explicit) {
                (stream.claim, stream.is_recording) = (Claim::anywhere(demand), true);
            }
            return Ok(());
        }
        let is_recording = recorded.is_some();
        let only_disk = self.only_disk(handle.ino)?;
        let (inode, content) = self.nodes.file(handle.ino)?;
        let of_file =
            |demand| Claim::of_file(demand, only_disk, content.extents.iter().flat_map(|(_, extent)| extent.stored()));
        let claim = match (recorded, content.timing.timeline(inode), inode.settings.bits_per_s) {
            (Some(demand), ..) => Claim::anywhere(demand),
            (_, Some(timeline), _) => of_file(Demand::from_fragments(&timeline.fragment_sizes())),
            (_, _, Some(bits_per_s)) => of_file(Demand::constant(bits_per_s as f64 / 8.0)),
            _ => return Err(Error::Invalid("the file has no time map; set user.tactfs.bitrate").into()),
        };
        let asked_s = f64::NEG_INFINITY;
        let stream = Stream { claim, is_recording, explicit: false, admitted: None, asked_s, glitches: 0 };
        self.reservations.streams.insert(handle, stream);
        Ok(())
    }

    /// Tries to admit a stream that has been entered, if need be in the place of those whose handles are closed.
    pub fn try_admit(&mut self, handle: Handle, now_s: f64) -> bool {
        let (order, guest) = (self.reservations.admissions, self.handles.get(&handle).and_then(|open| open.guest));
        let asked_s =
            self.reservations.streams.get_mut(&handle).map(|stream| std::mem::replace(&mut stream.asked_s, now_s));
        self.reservations.set_admitted(handle, Some(order));
        let speed = self.reservations.speed_to_count_on(now_s, asked_s.is_some_and(f64::is_finite));
        while !self.is_feasible(speed, guest) {
            let closed = self
                .reservations
                .admitted()
                .filter_map(|(&other, _)| Some((self.handles.get(&other)?.closed_s?, other)));
            let Some((_, longest_closed)) = closed.min_by(|a, b| a.0.total_cmp(&b.0)) else {
                self.reservations.set_admitted(handle, None);
                return false;
            };
            self.reservations.remove(longest_closed);
        }
        self.reservations.admissions += 1;
        true
    }

    /// Turns out the newest stream that can be, unless the disks could carry all at `speed`. Returns whether it did.
    fn shed_newest(&mut self, speed: f64) -> bool {
        let revocable = self.reservations.admitted().filter(|(_, stream)| !stream.explicit);
        let newest = revocable.max_by_key(|(_, stream)| stream.admitted).map(|(&handle, _)| handle);
        let Some(newest) = newest.filter(|_| !self.is_feasible(speed, None)) else { return false };
        self.reservations.set_admitted(newest, None);
        self.reservations.streams.entry(newest).and_modify(|stream| stream.asked_s = self.clock.now_s());
        self.withdraw_lookahead(newest);
        true
    }

    /// For when the disks have become too slow or too few for all streams.
    pub fn shed_streams(&mut self) {
        while self.shed_newest(YIELD_HYSTERESIS) {}
    }

    /// To be called at every tick. Turns out one stream rather than let all be late.
    pub fn watch_slack(&mut self, now_s: f64) {
        let slack_s = self.pool.disks().map(|(disk, _)| self.disks.get(disk).slack_s()).fold(f64::INFINITY, f64::min);
        if let Some(speed) = self.reservations.handle_slack(now_s, slack_s)
            && self.shed_newest(speed)
        {
            self.reservations.shed_s = Some(now_s);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After the slack has long been the same.
    fn steady_at(slack_s: f64, shed_s: Option<f64>) -> Reservations {
        Reservations { strain_s: 1.0 - slack_s, shed_s, ..Reservations::default() }
    }

    fn percent(speed: f64) -> u8 {
        (100.0 * speed).round() as u8
    }

    #[test]
    fn as_slack_shrinks_refused_streams_wait_then_new_ones_and_then_admitted_ones_yield() {
        for (slack_s, expected) in [
            (0.65, (100, 100, None)),
            (0.45, (80, 97, None)),
            (0.25, (80, 94, Some(94))),
            (0.0, (80, 87, Some(87))),
            (-0.2, (80, 80, Some(80))),
        ] {
            let mut reservations = steady_at(slack_s, None);
            let [returning, new] = [true, false].map(|again| percent(reservations.speed_to_count_on(0.0, again)));
            assert_eq!((returning, new, reservations.handle_slack(0.0, slack_s).map(percent)), expected, "{slack_s}");
        }
    }

    #[test]
    fn one_late_tick_turns_no_stream_out_even_after_idleness() {
        let mut reservations = Reservations::default();
        let verdicts = [f64::INFINITY, -30.0, -30.0].map(|slack_s| reservations.handle_slack(0.0, slack_s).is_some());
        assert_eq!(verdicts, [false, false, true]);
    }

    #[test]
    fn the_next_stream_is_turned_out_the_sooner_the_less_slack_is_left() {
        for (slack_s, ticks) in [(0.29, 4), (0.18, 2), (0.05, 1), (-0.1, 0)] {
            let mut reservations = steady_at(slack_s, Some(0.0));
            let first = (0..10).find(|&tick| reservations.handle_slack(f64::from(tick) / 10.0, slack_s).is_some());
            assert_eq!(first, Some(ticks), "{slack_s}");
        }
    }

    #[test]
    fn admission_is_cautious_for_a_while_after_a_stream_is_turned_out() {
        let reservations = steady_at(1.0, Some(10.0));
        let speeds = |now_s| [true, false].map(|again| percent(reservations.speed_to_count_on(now_s, again)));
        assert_eq!([speeds(14.9), speeds(15.1)], [[80, 94], [100, 100]]);
    }
}
