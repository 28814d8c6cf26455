//! When a spinning disk would finish each request. There is no clock here, so it runs on real or simulated time.
//!
//! The bytes lie on one spiral from the outer edge inwards, and a place is named by the time it takes to read up to
//! it. That one number gives the track (whole revolutions), the angle (the remainder) and the arm's position (its part
//! of the whole spiral). The platter is at angle zero at time zero. One arm serves requests in the order they arrive.

use std::collections::VecDeque;

use tactfs_qos::disk_model::Datasheet;

/// Keeps rounding from costing a back-to-back request a whole revolution.
const SLACK_S: f64 = 1e-7;
/// The write cache has few segments, so scattered small writes cannot run up seconds of debt.
const CACHED_WRITES: usize = 16;

/// What kind of disk to model. A disk of any size spans the whole stroke.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mechanics {
    pub rotation_s: f64,
    /// The rate falls evenly from track to track, between this at offset zero and `inner_bytes_per_s` at the end.
    pub outer_bytes_per_s: f64,
    pub inner_bytes_per_s: f64,
    pub shortest_seek_s: f64,
    pub longest_seek_s: f64,
    /// The fixed cost of any request, and all that a request met by a cache costs.
    pub overhead_s: f64,
    /// How far the drive reads on past a request. It keeps as much again of what it has just read.
    pub read_ahead_bytes: u64,
    pub write_cache_bytes: u64,
}

impl Mechanics {
    /// The disk of [`Datasheet::HDD_7200`], with the caches that such a drive has.
    pub const HDD_7200: Self = {
        let sheet = Datasheet::HDD_7200;
        Self {
            rotation_s: sheet.rotation_s,
            outer_bytes_per_s: sheet.outer_bytes_per_s,
            inner_bytes_per_s: sheet.inner_bytes_per_s,
            shortest_seek_s: sheet.shortest_seek_s,
            longest_seek_s: sheet.longest_seek_s,
            overhead_s: sheet.overhead_s,
            read_ahead_bytes: 2 << 20,
            write_cache_bytes: 8 << 20,
        }
    };

    /// The time to seek over `stroke`, a part of the whole: the arm accelerates through short seeks and coasts through
    /// long ones.
    pub fn seek_s(&self, stroke: f64) -> f64 {
        self.shortest_seek_s + (self.longest_seek_s - self.shortest_seek_s) * (2.0 * stroke.sqrt() + stroke) / 3.0
    }
}

/// The state of one modelled disk. Each request takes the time at which it arrives, in seconds, and returns the time
/// at which it is answered.
#[derive(Clone, Debug)]
pub struct Drive {
    mechanics: Mechanics,
    size_bytes: u64,
    /// When the requests so far leave the arm free, and at what place.
    free_s: f64,
    arm_place_s: f64,
    read_ahead: Option<ReadAhead>,
    /// When each cached write reaches the platter, and its size.
    cached_writes: VecDeque<(f64, u64)>,
}

/// The run of bytes that the drive is reading into its buffer.
#[derive(Clone, Copy, Debug)]
struct ReadAhead {
    start: u64,
    /// Bytes before this are known to be in the buffer.
    buffered: u64,
    /// The drive stops here unless it is asked for more.
    limit: u64,
    /// A later byte passes the head at this time plus its place.
    epoch_s: f64,
}

impl Drive {
    /// Panics unless the rotation and the rates are positive and no time is negative.
    pub fn new(mechanics: Mechanics, size_bytes: u64) -> Self {
        let positive = [mechanics.rotation_s, mechanics.outer_bytes_per_s, mechanics.inner_bytes_per_s];
        let delays = [mechanics.shortest_seek_s, mechanics.longest_seek_s, mechanics.overhead_s];
        assert!(
            positive.iter().all(|value| value.is_finite() && *value > 0.0)
                && delays.iter().all(|value| value.is_finite() && *value >= 0.0),
            "impossible {mechanics:?}"
        );
        let size_bytes = size_bytes.max(1);
        Self { mechanics, size_bytes, free_s: 0.0, arm_place_s: 0.0, read_ahead: None, cached_writes: VecDeque::new() }
    }

    pub fn read(&mut self, now_s: f64, offset: u64, bytes: u64) -> f64 {
        let begin_s = now_s.max(self.free_s) + self.mechanics.overhead_s;
        let end = offset.saturating_add(bytes);
        let mut run = match self.read_ahead {
            Some(run) if (run.start..=run.limit).contains(&offset) => self.resumed(run, begin_s),
            _ => ReadAhead { start: offset, buffered: offset, limit: offset, epoch_s: self.position(begin_s, offset) },
        };
        self.free_s = if end <= run.buffered { begin_s } else { begin_s.max(run.epoch_s + self.place_s(end)) };
        run.start = run.start.max(end.saturating_sub(self.mechanics.read_ahead_bytes));
        run.limit = run.limit.max(end.saturating_add(self.mechanics.read_ahead_bytes));
        self.arm_place_s = self.place_s(end);
        self.read_ahead = Some(run);
        self.free_s
    }

    /// Answered as soon as it fits in the cache. Later requests wait while it reaches the platter.
    pub fn write(&mut self, now_s: f64, offset: u64, bytes: u64) -> f64 {
        let mut answer_s = now_s + self.mechanics.overhead_s;
        let epoch_s = self.position(answer_s.max(self.free_s), offset);
        self.arm_place_s = self.place_s(offset.saturating_add(bytes));
        self.free_s = epoch_s + self.arm_place_s;
        self.read_ahead = None;

        self.cached_writes.push_back((self.free_s, bytes));
        let mut cached_bytes: u64 = self.cached_writes.iter().map(|&(_, bytes)| bytes).sum();
        while (cached_bytes > self.mechanics.write_cache_bytes || self.cached_writes.len() > CACHED_WRITES)
            && let Some((written_s, bytes)) = self.cached_writes.pop_front()
        {
            answer_s = answer_s.max(written_s);
            cached_bytes -= bytes;
        }
        answer_s
    }

    pub fn flush(&self, now_s: f64) -> f64 {
        now_s.max(self.free_s) + self.mechanics.overhead_s
    }

    /// A drive that filled its buffer and stopped must wait for the next byte to come round again.
    fn resumed(&self, run: ReadAhead, now_s: f64) -> ReadAhead {
        let limit_place_s = self.place_s(run.limit);
        if now_s <= run.epoch_s + limit_place_s {
            return run;
        }
        ReadAhead { buffered: run.limit, epoch_s: self.next_epoch_s(now_s, limit_place_s), ..run }
    }

    /// Seeks to `offset` and waits for it. Returns the epoch of a transfer that starts there.
    fn position(&self, now_s: f64, offset: u64) -> f64 {
        let place_s = self.place_s(offset);
        let track = |place_s: f64| (place_s / self.mechanics.rotation_s).floor();
        let stroke = (place_s - self.arm_place_s).abs() / self.place_s(self.size_bytes);
        let seek_s = if track(place_s) == track(self.arm_place_s) { 0.0 } else { self.mechanics.seek_s(stroke) };
        self.next_epoch_s(now_s + seek_s, place_s)
    }

    /// The first whole number of revolutions that brings `place_s` under the head no earlier than `ready_s`.
    fn next_epoch_s(&self, ready_s: f64, place_s: f64) -> f64 {
        ((ready_s - place_s - SLACK_S) / self.mechanics.rotation_s).ceil() * self.mechanics.rotation_s
    }

    /// The rate is linear in the radius, so its square is linear in the offset.
    fn place_s(&self, offset: u64) -> f64 {
        let Mechanics { outer_bytes_per_s: outer, inner_bytes_per_s: inner, .. } = self.mechanics;
        let offset = offset.min(self.size_bytes) as f64;
        let rate_here = (outer * outer + (inner * inner - outer * outer) * offset / self.size_bytes as f64).sqrt();
        offset / outer.midpoint(rate_here)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const MIB: u64 = 1 << 20;
    const SIZE: u64 = 1 << 40;
    const HDD: Mechanics = Mechanics::HDD_7200;

    /// The rate of 500 requests of 1 MiB, each sent `pause_s` after the last was answered.
    fn rate(mechanics: Mechanics, start: u64, pause_s: f64, request: fn(&mut Drive, f64, u64, u64) -> f64) -> f64 {
        let mut drive = Drive::new(mechanics, SIZE);
        let done_s = (0..500).fold(0.0, |now_s, index| request(&mut drive, now_s + pause_s, start + index * MIB, MIB));
        (500 * MIB) as f64 / drive.flush(done_s)
    }

    #[test]
    fn sequential_requests_run_at_the_rate_of_their_zone() {
        for request in [Drive::read, Drive::write] {
            assert!((rate(HDD, 0, 1e-3, request) / 250e6 - 1.0).abs() < 0.01);
            assert!((rate(HDD, SIZE - 500 * MIB, 1e-3, request) / 120e6 - 1.0).abs() < 0.01);
        }
    }

    #[test]
    fn without_caches_each_sequential_request_loses_a_revolution() {
        let bare = Mechanics { read_ahead_bytes: 0, write_cache_bytes: 0, ..HDD };
        let expected = MIB as f64 / (MIB as f64 / 250e6 + HDD.rotation_s);
        for request in [Drive::read, Drive::write] {
            assert!((rate(bare, 0, 1e-3, request) / expected - 1.0).abs() < 0.01);
        }
    }

    #[test]
    fn an_idle_drive_reads_ahead_only_so_far() {
        let mut drive = Drive::new(HDD, SIZE);
        drive.read(0.0, 0, MIB);
        assert_eq!(drive.read(1.0, MIB, MIB), 1.0 + HDD.overhead_s);
        assert!(drive.read(2.0, 2 * MIB, 12 * MIB) > 2.0 + (10 * MIB) as f64 / 250e6);
    }

    #[test]
    fn random_reads_queue_for_one_arm_and_cost_a_seek_and_half_a_revolution() {
        let (mut drive, mut random) = (Drive::new(HDD, SIZE), StdRng::seed_from_u64(1));
        let done_s = (0..5000).map(|_| drive.read(0.0, random.random_range(0..SIZE - MIB), 4096)).fold(0.0, f64::max);
        // Between random points, the mean distance is 1/3 and its mean root 8/15.
        let expected_s = 0.1e-3 + 0.8e-3 + 14.2e-3 * (16.0 / 15.0 + 1.0 / 3.0) / 3.0 + HDD.rotation_s / 2.0;
        assert!((done_s / 5000.0 / expected_s - 1.0).abs() < 0.03);
    }

    #[test]
    fn writes_are_answered_early_and_paid_for_later() {
        let mut drive = Drive::new(HDD, SIZE);
        assert_eq!(drive.write(0.0, SIZE / 2, 4 * MIB), HDD.overhead_s);
        assert!(drive.flush(0.001) > 0.025);
        assert!(drive.clone().read(0.001, 0, 4096) > 0.03);
        assert!(drive.write(0.001, 0, 6 * MIB) > 0.025);
    }
}
