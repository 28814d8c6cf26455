//! Requests that are served as soon as their share allows.
//!
//! They go in batches: all that were waiting when one began, in the order of a sweep. Small files lie together, so the
//! longer a batch has had to wait, the less each of its requests costs; and none is passed over by later ones.

use std::collections::BTreeSet;
use std::ops::Range;

use super::share::Share;
use crate::request::Ticket;

const BURST_S: f64 = 0.15;

pub(super) struct Lane {
    pub queued: BTreeSet<Ticket>,
    /// Of the disk's time while other work is waiting: with no slack, and with ample.
    shares: Range<f64>,
    credit: Share,
    /// The last request of the latest batch.
    gate: Ticket,
    /// As of the last choice.
    was_empty: bool,
    /// How long it has not been empty.
    gathered_s: f64,
}

impl Lane {
    pub fn new(shares: Range<f64>) -> Self {
        Self {
            queued: BTreeSet::new(),
            shares,
            credit: Share::new(BURST_S),
            gate: Ticket(0),
            was_empty: true,
            gathered_s: 0.0,
        }
    }

    /// `ampleness` goes from 0 to 1 with the slack.
    pub fn earn(&mut self, elapsed_s: f64, ampleness: f64) {
        self.gathered_s = if self.was_empty { 0.0 } else { self.gathered_s + elapsed_s };
        self.was_empty = self.queued.is_empty();
        self.credit.earn(elapsed_s * (self.shares.start + ampleness * (self.shares.end - self.shares.start)));
    }

    fn is_in_batch(&self) -> bool {
        self.queued.first().is_some_and(|&first| first <= self.gate)
    }

    pub fn has_gathered_for_less(&self, time_s: f64) -> bool {
        self.gathered_s < time_s && !self.is_in_batch()
    }

    pub fn end_gathering(&mut self) {
        (self.was_empty, self.gathered_s) = (false, f64::INFINITY);
    }

    pub fn candidates(&self) -> impl Iterator<Item = Ticket> {
        self.queued.range(..=if self.is_in_batch() { self.gate } else { Ticket(u64::MAX) }).copied()
    }

    /// A batch that has begun may overdraw.
    pub fn has_credit(&self) -> bool {
        self.credit.has_credit() || (self.is_in_batch() && !self.credit.is_exhausted())
    }

    /// Charges a request that has been taken from the queue.
    pub fn charge(&mut self, ticket: Ticket, cost_s: f64) {
        if ticket > self.gate {
            self.gate = self.queued.last().map_or(ticket, |&last| last.max(ticket));
        }
        self.credit.spend(cost_s);
    }
}
