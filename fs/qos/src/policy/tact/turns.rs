//! Flows that take turns, each long enough to pay for its seek.

use std::collections::BTreeSet;

use crate::request::{Flow, Ticket};

#[derive(Default)]
pub(super) struct Turns {
    queued: BTreeSet<(Flow, Ticket)>,
    current: Option<Flow>,
    left_s: f64,
}

impl Turns {
    pub fn insert(&mut self, flow: Flow, ticket: Ticket) {
        self.queued.insert((flow, ticket));
    }

    pub fn remove(&mut self, flow: Flow, ticket: Ticket) {
        self.queued.remove(&(flow, ticket));
    }

    pub fn first_of(&self, flow: Flow) -> Option<Ticket> {
        self.queued.range((flow, Ticket(0))..).next().filter(|(found, _)| *found == flow).map(|&(_, ticket)| ticket)
    }

    /// The next request of a turn that has not ended.
    pub fn unfinished(&self) -> Option<Ticket> {
        self.first_of(self.current.filter(|_| self.left_s > 0.0)?)
    }

    pub fn next(&self) -> Option<Ticket> {
        let following = || self.queued.range((self.current?, Ticket(u64::MAX))..).next();
        self.unfinished().or_else(|| following().or(self.queued.first()).map(|&(_, ticket)| ticket))
    }

    /// The arm has been taken away, so the next flow costs no more to reach: a turn with less than `rest_s` left ends.
    pub fn interrupt(&mut self, rest_s: f64) {
        if self.left_s < rest_s {
            self.left_s = 0.0;
        }
    }

    /// Charges a request that is being served, and starts a turn of `turn_s` if its flow has none.
    pub fn charge(&mut self, flow: Flow, cost_s: f64, turn_s: f64) {
        if self.current != Some(flow) || self.left_s <= 0.0 {
            (self.current, self.left_s) = (Some(flow), turn_s);
        }
        self.left_s = if self.first_of(flow).is_some() { self.left_s - cost_s } else { 0.0 };
    }
}
