//! CSCAN: the arm serves whatever it passes on its way up the disk, of any class, and then jumps back.

use std::collections::BTreeSet;

use crate::discipline::{Choice, Discipline, Served};
use crate::queue::Queue;
use crate::request::{Operation, Request, Ticket};

/// A copy can keep just ahead of the arm for minutes, so a sweep that has lasted this long takes nothing new.
const OPEN_ROUNDS: f64 = 2.0;

pub(super) struct Cscan {
    open_s: f64,
    by_offset: BTreeSet<(u64, Ticket)>,
    /// These have no place on the disk, and so go at once.
    flushes: BTreeSet<Ticket>,
    began_s: f64,
    /// The last request that this sweep takes, once it has closed.
    gate: Option<Ticket>,
}

impl Cscan {
    pub fn new(round_s: f64) -> Self {
        let (by_offset, flushes) = Default::default();
        Self { open_s: OPEN_ROUNDS * round_s, by_offset, flushes, began_s: 0.0, gate: None }
    }

    fn is_shut_out(&self, ticket: Ticket) -> bool {
        self.gate.is_some_and(|gate| ticket > gate)
    }

    pub fn next(&self, queue: &Queue) -> Option<Ticket> {
        let mut ahead = self.by_offset.range((queue.arm.offset, Ticket(0))..);
        let in_sweep = ahead.find(|(_, ticket)| !self.is_shut_out(*ticket));
        self.flushes.first().or(in_sweep.or(self.by_offset.first()).map(|(_, ticket)| ticket)).copied()
    }
}

impl Discipline for Cscan {
    fn insert(&mut self, ticket: Ticket, request: &Request) {
        match request.operation {
            Operation::Flush => self.flushes.insert(ticket),
            Operation::Read | Operation::Write => self.by_offset.insert((request.offset, ticket)),
        };
    }

    fn remove(&mut self, ticket: Ticket, request: &Request) {
        self.flushes.remove(&ticket);
        self.by_offset.remove(&(request.offset, ticket));
    }

    fn choose(&mut self, _now_s: f64, queue: &Queue) -> Choice {
        self.next(queue).into()
    }

    fn handle_dispatch(&mut self, now_s: f64, served: &Served, queue: &Queue) {
        if served.request.operation == Operation::Flush {
            return;
        }
        if served.request.offset < served.from || self.is_shut_out(served.ticket) {
            (self.began_s, self.gate) = (now_s, None);
        } else if now_s > self.began_s + self.open_s {
            self.gate.get_or_insert(queue.newest());
        }
    }
}
