//! EDF and SCAN-EDF, from Reddy, Wyllie and Wijayaratne, *Disk Scheduling in a Multimedia I/O System*.
//!
//! The earliest deadline goes first. SCAN-EDF moves deadlines back to the start of their period, and serves the requests
//! that then share one in order of offset. Requests that someone is waiting for have the paper's immediate server: a
//! deadline soon after they arrive. Beyond its limit in a period, if it has one, they get only idle time.

use std::collections::{BTreeMap, BTreeSet};

use super::allowance::{Allowance, period_at};
use crate::discipline::{Choice, Discipline, Served};
use crate::queue::Queue;
use crate::queue::deadlines::microseconds;
use crate::request::{Class, Request, Ticket};

const IMMEDIATE_S: f64 = 0.1;
/// The paper has no bulk work. Its deadline lies beyond every stream's, and only keeps it from starving.
const PATIENT_S: f64 = 15.0;

/// The continuous requests, in the order of service.
#[derive(Default)]
pub(super) struct Periodic {
    batch_s: Option<f64>,
    /// By deadline in microseconds, then by offset.
    queued: BTreeSet<(i64, u64, Ticket)>,
}

impl Periodic {
    pub fn in_batches(period_s: f64) -> Self {
        Self { batch_s: Some(period_s), ..Self::default() }
    }

    fn key(&self, deadline_s: f64, ticket: Ticket, request: &Request) -> (i64, u64, Ticket) {
        match self.batch_s {
            Some(batch_s) => (microseconds(period_at(deadline_s, batch_s) as f64 * batch_s), request.offset, ticket),
            None => (microseconds(deadline_s), 0, ticket),
        }
    }

    pub fn insert(&mut self, deadline_s: f64, ticket: Ticket, request: &Request) {
        self.queued.insert(self.key(deadline_s, ticket, request));
    }

    pub fn remove(&mut self, deadline_s: f64, ticket: Ticket, request: &Request) {
        self.queued.remove(&self.key(deadline_s, ticket, request));
    }

    /// Each with its deadline.
    pub fn iter(&self) -> impl Iterator<Item = (f64, Ticket)> {
        self.queued.iter().map(|&(deadline_us, _, ticket)| (deadline_us as f64 / 1e6, ticket))
    }
}

/// Requests that are due a fixed time after they are first seen.
struct Aperiodic {
    wait_s: f64,
    deadlines_s: BTreeMap<Ticket, f64>,
    unseen: Vec<Ticket>,
}

impl Aperiodic {
    fn new(wait_s: f64) -> Self {
        Self { wait_s, deadlines_s: BTreeMap::new(), unseen: Vec::new() }
    }

    fn insert(&mut self, ticket: Ticket) {
        self.deadlines_s.insert(ticket, f64::INFINITY);
        self.unseen.push(ticket);
    }

    fn first(&mut self, now_s: f64) -> Option<(f64, Ticket)> {
        for ticket in self.unseen.drain(..) {
            self.deadlines_s.entry(ticket).and_modify(|deadline_s| *deadline_s = now_s + self.wait_s);
        }
        self.deadlines_s.first_key_value().map(|(&ticket, &deadline_s)| (deadline_s, ticket))
    }
}

pub(super) struct Edf {
    periodic: Periodic,
    immediate: Aperiodic,
    patient: Aperiodic,
    allowance: Allowance,
}

impl Edf {
    pub fn new(periodic: Periodic, allowance: Allowance) -> Self {
        Self { periodic, immediate: Aperiodic::new(IMMEDIATE_S), patient: Aperiodic::new(PATIENT_S), allowance }
    }
}

impl Discipline for Edf {
    fn insert(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { deadline_s } => self.periodic.insert(deadline_s, ticket, request),
            Class::Interactive | Class::Probe => self.immediate.insert(ticket),
            Class::Bulk(_) | Class::Background(_) => self.patient.insert(ticket),
        }
    }

    fn remove(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { deadline_s } => self.periodic.remove(deadline_s, ticket, request),
            Class::Interactive | Class::Probe => _ = self.immediate.deadlines_s.remove(&ticket),
            Class::Bulk(_) | Class::Background(_) => _ = self.patient.deadlines_s.remove(&ticket),
        }
    }

    fn choose(&mut self, now_s: f64, _queue: &Queue) -> Choice {
        self.allowance.advance(now_s);
        let periodic = self.periodic.iter().next();
        let immediate = self.immediate.first(now_s).filter(|_| self.allowance.left() > 0 || periodic.is_none());
        let firsts = [periodic, immediate, self.patient.first(now_s)].into_iter().flatten();
        firsts.min_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, ticket)| ticket).into()
    }

    fn handle_dispatch(&mut self, _now_s: f64, served: &Served, _queue: &Queue) {
        if matches!(served.request.class, Class::Interactive | Class::Probe) {
            self.allowance.spend(served.cost_s);
        }
    }
}
