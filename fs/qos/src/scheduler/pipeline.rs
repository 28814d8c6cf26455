//! How many transfers a device behind a network is given, and what their ends say of its speed.
//!
//! It has no arm that we could sweep, and needs many requests at once to hide its latency and use all its servers. But it
//! serves them in its own order, so it gets no more than it should finish in a moment. The time that one request takes
//! then says little: what counts is how much ends while it has all that it may be given.
//!
//! All of those requests may wait for one busy server, and other members' too. So beside streams, the number without a
//! deadline is halved when an answer is slow, and grows again while none is. While answers are very slow, even one of them
//! delays the streams, so it waits for theirs to end, though not for ever.

use super::speed::Speed;
use crate::request::{Class, Operation, Request};

const LEAST_DEPTH: usize = 4;
pub(super) const MAX_DEPTH: usize = 16;
const LONGEST_DRAIN_S: f64 = 0.25;
/// Servers keep copies, or a journal.
const WRITE_COST: f64 = 2.0;
const MOST_SPEED: f64 = 2.0;
const SAMPLE_S: f64 = 0.5;
const SAMPLE_TRANSFERS: usize = 8;
/// A longer wait for any answer says nothing of what comes after.
const PAUSE_S: f64 = 2.0;
/// Members may share servers, so that one is fast while the others are idle. Over this long, striping has all of them busy.
const SUSTAINED_S: f64 = 2.0;
const SLOW_ANSWER_S: f64 = 2.0 * LONGEST_DRAIN_S;
const VERY_SLOW_ANSWER_S: f64 = 1.5 * SLOW_ANSWER_S;
/// The longest that requests without a deadline are then kept out.
const LONGEST_YIELD_S: f64 = 3.0;
const SLOWEST_MEMORY_S: f64 = 4.0;
const MARGIN_PER_S: f64 = 0.5;
/// Streams ask again within this time.
const STREAMS_S: f64 = 10.0;

/// What the pipeline has to be told again when a transfer ends.
#[derive(Clone, Copy)]
pub(super) struct Charge {
    is_read: bool,
    has_deadline: bool,
    cost_s: f64,
}

impl Charge {
    pub fn of(request: &Request, modelled_s: f64) -> Self {
        let is_read = request.operation == Operation::Read;
        let has_deadline = matches!(request.class, Class::Continuous { .. });
        Self { is_read, has_deadline, cost_s: modelled_s * if is_read { 1.0 } else { WRITE_COST } }
    }
}

#[derive(Default)]
struct Sample {
    elapsed_s: f64,
    /// In which more was waiting than it could be given.
    full_s: f64,
    modelled_s: f64,
    transfers: usize,
    /// By a write or a pause.
    is_spoilt: bool,
}

#[derive(Default)]
pub(super) struct Pipeline {
    depth: usize,
    writes: usize,
    /// Of those that it has, the ones without a deadline, and how many there may be beyond the first.
    undated: usize,
    spare_undated: f64,
    last_undated_s: f64,
    streams_until_s: f64,
    /// The modelled time of what it has.
    load_s: f64,
    /// The slowest answer to a read, fading.
    slowest_s: f64,
    is_full: bool,
    counted_s: f64,
    silent_s: f64,
    sample: Sample,
    /// How long samples have shown it full, with no other between.
    sustained_s: f64,
    speed: Speed,
}

impl Pipeline {
    /// How long a request that is given now may wait for the others. They may all be at its server.
    pub fn wait_s(&self) -> f64 {
        (self.load_s / self.speed.mean()).max(self.slowest_s.min(PAUSE_S))
    }

    pub fn slowdown(&self) -> f64 {
        self.speed.mean().recip()
    }

    pub fn slowdown_to_count_on(&self) -> f64 {
        // Slow answers show that its servers are unevenly loaded, and streams need each of them on time.
        (1.0 + MARGIN_PER_S * (self.slowest_s.min(PAUSE_S) - SLOW_ANSWER_S).max(0.0)) / self.speed.dependable()
    }

    fn count_time(&mut self, now_s: f64) {
        let elapsed_s = now_s - std::mem::replace(&mut self.counted_s, now_s);
        self.slowest_s *= (-elapsed_s / SLOWEST_MEMORY_S).exp();
        if self.depth > 0 {
            self.silent_s += elapsed_s;
            self.sample.elapsed_s += elapsed_s;
            self.sample.full_s += if self.is_full { elapsed_s } else { 0.0 };
            self.sample.is_spoilt |= self.writes > 0 || self.silent_s > PAUSE_S;
        } else if elapsed_s > SAMPLE_S {
            self.sustained_s = 0.0;
        }
    }

    /// Whether it may be given one more, which is waiting.
    pub fn admits(&mut self, now_s: f64, Charge { has_deadline, cost_s, .. }: Charge) -> bool {
        self.count_time(now_s);
        let yields = self.depth > self.undated
            && self.slowest_s > VERY_SLOW_ANSWER_S
            && now_s < self.last_undated_s + LONGEST_YIELD_S;
        self.is_full = self.depth >= MAX_DEPTH
            || (!has_deadline && yields)
            || (!has_deadline && now_s < self.streams_until_s && self.undated as f64 > self.spare_undated)
            || (self.depth >= LEAST_DEPTH && (self.load_s + cost_s) / self.speed.mean() > LONGEST_DRAIN_S);
        !self.is_full
    }

    /// `has_more` says whether others are waiting behind it.
    pub fn handle_dispatch(&mut self, now_s: f64, Charge { is_read, has_deadline, cost_s }: Charge, has_more: bool) {
        (self.depth, self.load_s) = (self.depth + 1, self.load_s + cost_s);
        self.writes += usize::from(!is_read);
        self.undated += usize::from(!has_deadline);
        if has_deadline {
            self.streams_until_s = now_s + STREAMS_S;
        } else {
            self.last_undated_s = now_s;
        }
        self.is_full = has_more && self.depth >= LEAST_DEPTH;
    }

    pub fn handle_completion(&mut self, now_s: f64, started_s: f64, Charge { is_read, has_deadline, cost_s }: Charge) {
        self.count_time(now_s);
        self.undated -= usize::from(!has_deadline);
        self.slowest_s = self.slowest_s.max(if is_read { now_s - started_s } else { 0.0 });
        self.spare_undated = match now_s - started_s > SLOW_ANSWER_S {
            true => self.spare_undated.min(self.depth as f64) / 2.0,
            false => (self.spare_undated + 0.5 / (1.0 + self.spare_undated)).min(MAX_DEPTH as f64),
        };
        (self.depth, self.is_full, self.silent_s) = (self.depth - 1, false, 0.0);
        self.writes -= usize::from(!is_read);
        self.load_s = if self.depth > 0 { self.load_s - cost_s } else { 0.0 };
        self.sample.modelled_s += cost_s;
        self.sample.transfers += 1;
        if self.sample.elapsed_s >= SAMPLE_S && self.sample.transfers >= SAMPLE_TRANSFERS {
            self.end_sample();
        }
    }

    fn end_sample(&mut self) {
        let Sample { elapsed_s, full_s, modelled_s, is_spoilt, .. } = std::mem::take(&mut self.sample);
        let was_full = full_s > elapsed_s / 2.0;
        self.sustained_s = if was_full { self.sustained_s + elapsed_s } else { 0.0 };
        let most = if self.sustained_s >= SUSTAINED_S { MOST_SPEED } else { self.speed.mean().max(1.0) };
        let seen = (modelled_s / elapsed_s).min(most);
        // One that was not full could have done more, so it can only show that it is faster than we thought.
        if !is_spoilt && (was_full || seen > self.speed.mean()) {
            self.speed.handle_sample(seen, elapsed_s);
        }
    }
}
