//! The requests of one sweep, and how long it may take.

use crate::queue::arm::Arm;
use crate::request::{Operation, Request, Ticket};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Continuous, and must be served in this round.
    Due,
    /// Continuous, but for a later round.
    Early,
    Discrete,
}

#[derive(Clone, Copy)]
struct Stop {
    ticket: Ticket,
    request: Request,
    role: Role,
    transfer_s: f64,
}

/// From now, if every request waits a whole revolution.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimate {
    pub all_s: f64,
    /// Until the last request that is due or guarded has been served.
    pub due_s: f64,
    /// Of all, if each waits half a revolution instead.
    pub mean_s: f64,
    /// Of the discrete requests alone.
    pub discrete_s: f64,
}

#[derive(Default)]
pub(super) struct ScanList {
    /// By offset.
    stops: Vec<Stop>,
    /// `None` while the list is first being filled.
    ascending: Option<bool>,
    /// A discrete request that later ones may not push out of the round.
    pub guarded: Option<Ticket>,
}

/// A flush is served wherever the arm is.
fn place(request: &Request, arm: &Arm) -> u64 {
    if request.operation == Operation::Flush { arm.offset } else { request.offset }
}

impl ScanList {
    pub fn len(&self) -> usize {
        self.stops.len()
    }

    pub fn count(&self, role: Role) -> usize {
        self.stops.iter().filter(|stop| stop.role == role).count()
    }

    pub fn insert(&mut self, ticket: Ticket, request: Request, role: Role, arm: &Arm) {
        let request = Request { offset: place(&request, arm), ..request };
        let index = self.stops.partition_point(|stop| stop.request.offset <= request.offset);
        let transfer_s = arm.model.transfer_s(request.offset, request.bytes);
        self.stops.insert(index, Stop { ticket, request, role, transfer_s });
    }

    pub fn remove(&mut self, ticket: Ticket) {
        self.stops.retain(|stop| stop.ticket != ticket);
    }

    /// Ends the sweep, and returns what it had left.
    pub fn dissolve(&mut self) -> Vec<Ticket> {
        std::mem::take(self).stops.into_iter().map(|stop| stop.ticket).collect()
    }

    /// Any request may join a sweep that has not set off.
    pub fn is_ahead(&self, request: &Request, arm: &Arm) -> bool {
        let offset = place(request, arm);
        self.ascending.is_none_or(|ascending| offset == arm.offset || (offset > arm.offset) == ascending)
    }

    /// A sweep starts from the end that is nearer to the arm.
    fn ascends(&self, arm: &Arm) -> bool {
        self.ascending.unwrap_or_else(|| match &self.stops[..] {
            [] => true,
            [only] => only.request.offset >= arm.offset,
            [low, .., high] => low.request.offset.abs_diff(arm.offset) < high.request.offset.abs_diff(arm.offset),
        })
    }

    pub fn set_off(&mut self, arm: &Arm) {
        self.ascending = Some(self.ascends(arm));
    }

    /// Adjoining requests are read forwards even on the way down, or each would wait for a revolution.
    fn descent(&self) -> impl Iterator<Item = &Stop> {
        self.stops.chunk_by(|low, high| low.request.end() == high.request.offset).rev().flatten()
    }

    pub fn next(&self, arm: &Arm) -> Option<Ticket> {
        if self.ascends(arm) { self.stops.first() } else { self.descent().next() }.map(|stop| stop.ticket)
    }

    pub fn estimate(&self, arm: &Arm) -> Estimate {
        let (mut estimate, mut end) = (Estimate::default(), arm.offset);
        let add = |stop: &Stop| {
            let worst_s = arm.worst_s(end, stop.request.offset, stop.transfer_s);
            estimate.all_s += worst_s;
            estimate.mean_s += worst_s - if end == stop.request.offset { 0.0 } else { arm.model.rotation_s() / 2.0 };
            estimate.discrete_s += if stop.role == Role::Discrete { worst_s } else { 0.0 };
            if stop.role == Role::Due || Some(stop.ticket) == self.guarded {
                estimate.due_s = estimate.all_s;
            }
            end = stop.request.end();
        };
        if self.ascends(arm) {
            self.stops.iter().for_each(add)
        } else {
            self.descent().for_each(add)
        }
        estimate
    }
}
