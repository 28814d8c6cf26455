//! When the drive is given many probes, or many scattered writes, at once.
//!
//! Only its firmware knows the platter's angle, and with a full queue it serves twice as many random reads. But whatever
//! comes next waits until that queue has drained. So it fills only while nothing else is wanted, and slowly.

use crate::queue::Queue;
use crate::request::{Class, Operation, Request};

/// What SATA's command queuing holds.
pub(super) const MAX_DEPTH: usize = 32;
pub(super) const LONGEST_DRAIN_S: f64 = 0.1;
/// A longer read gains little from being reordered.
const MAX_BYTES: u64 = 128 << 10;
/// After a small file, more are expected for this long.
const QUIET_S: f64 = 2.0;
/// From then, or from any other interactive request, the queue grows by one in this time.
const GROWTH_S: f64 = 0.005;
const MEMORY_READS: f64 = 32.0;
/// Writes that go on for longer without a seek gain little from being reordered.
const SCATTERED_REVOLUTIONS: f64 = 3.0;
/// An `fsync` would wait for all that the cache has, and one that follows within this time of the last is likely.
const SYNC_QUIET_S: f64 = 0.5;
/// What is left of the time to reach a write, when the drive has a dozen to choose from.
pub(super) const REORDERED_PART: f64 = 0.25;

pub(super) struct Reordering {
    quiet_from_s: f64,
    /// When someone last waited for a write.
    synced_s: f64,
    /// What a read has lately taken, which tells whether the drive reorders at all.
    service_s: f64,
}

impl Reordering {
    pub fn new(rotation_s: f64) -> Self {
        Self { quiet_from_s: f64::NEG_INFINITY, synced_s: f64::NEG_INFINITY, service_s: rotation_s / 2.0 }
    }

    /// How many like it the drive may have.
    pub fn depth_for(&self, now_s: f64, request: &Request) -> usize {
        let is_seek =
            (request.class, request.operation) == (Class::Probe, Operation::Read) && request.bytes <= MAX_BYTES;
        let depth = ((now_s - self.quiet_from_s) / GROWTH_S).min(LONGEST_DRAIN_S / self.service_s);
        if is_seek { (depth as usize).min(MAX_DEPTH) } else { 0 }
    }

    /// Whether the drive's cache may collect a queued write with others.
    pub fn collects(&self, now_s: f64, request: &Request, queue: &Queue) -> bool {
        matches!(request.class, Class::Bulk(_))
            && queue.writes == queue.len()
            && queue.continuous.is_empty()
            && now_s >= self.quiet_from_s.max(self.synced_s + SYNC_QUIET_S)
            && queue.arm.run_s < SCATTERED_REVOLUTIONS * queue.arm.model.rotation_s()
    }

    pub fn handle_dispatch(&mut self, now_s: f64, request: &Request, is_chained: bool) {
        if request.class == Class::Interactive {
            let is_file = request.operation == Operation::Read && !is_chained;
            self.quiet_from_s = self.quiet_from_s.max(now_s + if is_file { QUIET_S } else { 0.0 });
            self.synced_s = if request.operation == Operation::Write { now_s } else { self.synced_s };
        }
    }

    /// A pause says nothing of the next read.
    pub fn handle_service(&mut self, service_s: f64) {
        self.service_s += (service_s.min(LONGEST_DRAIN_S / 4.0) - self.service_s) / MEMORY_READS;
    }
}
