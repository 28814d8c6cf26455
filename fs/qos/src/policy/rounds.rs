//! The four policies of Nerjes et al., *Incremental Scheduling of Mixed Workloads in Multimedia Information Servers*.
//!
//! A round starts with a sweep over the continuous requests that cannot wait for the next. Discrete requests, which here
//! are those of every other class, are picked in order of arrival while the estimate of the sweep leaves time in the round.
//! One that lies behind the arm keeps its place for the next sweep. The last may run over into the next round.
//!
//! The paper's pseudocode is departed from where it would loop, sleep with work queued, or cause glitches: picking stops
//! at the first request that would make the last *continuous* one late.
//!
//! The paper has no look-ahead. Requests for later rounds fill what a sweep leaves of its round, earliest first, as in Pang,
//! Jose and Krishnan, *Resource Scheduling in a High-Performance Multimedia Server*.

use std::collections::{BTreeMap, BTreeSet};

use super::allowance::{Allowance, period_at};
use super::scan_list::{Estimate, Role, ScanList};
use crate::discipline::{Choice, Discipline, Served};
use crate::queue::Queue;
use crate::queue::deadlines::microseconds;
use crate::request::{Class, Request, Ticket};

/// Each request that is picked costs a pass over the list. Only a solid-state disk gets through this many in a round.
const LONGEST_LIST: usize = 256;
/// A deadline that is this near the end of a round is at its end.
const ROUNDING_S: f64 = 1e-4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Periods {
    /// Discrete requests wait until the continuous ones are done.
    Disjoint,
    Mixed,
}

/// When discrete requests enter a sweep.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Joining {
    /// Each has a sweep to itself: first come, first served.
    OneByOne,
    /// Only before it sets off.
    Gated,
    /// Also after every request that it serves.
    Incremental,
}

pub(super) struct Rounds {
    round_s: f64,
    subrounds: u64,
    periods: Periods,
    joining: Joining,
    allowance: Allowance,
    /// Counted from time zero.
    subround: Option<u64>,
    list: ScanList,
    /// Whether the present sweep is one that discrete requests may be in.
    takes_discrete: bool,
    /// What is not in the list. Continuous requests are by deadline in microseconds.
    discrete: BTreeMap<Ticket, Request>,
    continuous: BTreeSet<(i64, Ticket)>,
    /// Requests up to this one have been shared out among the subrounds.
    shared_out: Ticket,
    /// The oldest discrete request that a sweep ended without, and whether that has happened to it before. A copy near
    /// the arm could otherwise push it out of every round.
    passed_over: Option<(Ticket, bool)>,
}

impl Rounds {
    pub fn new(round_s: f64, subrounds: u64, periods: Periods, joining: Joining, allowance: Allowance) -> Self {
        Self {
            round_s,
            subrounds,
            periods,
            joining,
            allowance,
            subround: None,
            list: ScanList::default(),
            takes_discrete: false,
            discrete: BTreeMap::new(),
            continuous: BTreeSet::new(),
            shared_out: Ticket(0),
            passed_over: None,
        }
    }

    fn subround_s(&self) -> f64 {
        self.round_s / self.subrounds as f64
    }

    /// Requests before this key could be late if they waited for the next round.
    fn first_early(&self, subround: u64) -> (i64, Ticket) {
        (microseconds((subround / self.subrounds + 2) as f64 * self.round_s - ROUNDING_S), Ticket(0))
    }

    fn list_continuous(&mut self, key: (i64, Ticket), role: Role, queue: &Queue) {
        self.continuous.remove(&key);
        self.list.insert(key.1, *queue.request(key.1), role, &queue.arm);
    }

    /// Requests that a sweep did not reach get their old places back.
    fn end_sweep(&mut self, queue: &Queue) {
        let tickets = self.list.dissolve();
        tickets.iter().for_each(|&ticket| self.insert(ticket, queue.request(ticket)));
        if let Some(&oldest) = self.discrete.keys().next().filter(|oldest| tickets.contains(oldest)) {
            self.passed_over = Some((oldest, self.passed_over.is_some_and(|(last, _)| last == oldest)));
        }
    }

    /// Starts a sweep. A subround's first gets its part of the requests that are due, and any other those that came since.
    fn begin_sweep(&mut self, subround: u64, left_s: f64, queue: &Queue) {
        self.end_sweep(queue);
        let mut due: Vec<_> = self.continuous.range(..self.first_early(subround)).copied().collect();
        let subrounds_left = (self.subrounds - subround % self.subrounds) as usize;
        if self.subround.replace(subround) == Some(subround) {
            due.retain(|&(_, ticket)| ticket > self.shared_out || subrounds_left == 1);
        } else {
            due.truncate(due.len().div_ceil(subrounds_left));
            self.shared_out = queue.newest();
        }
        due.into_iter().for_each(|key| self.list_continuous(key, Role::Due, queue));
        let is_mixed = self.periods == Periods::Mixed;
        if is_mixed || self.list.len() == 0 {
            self.pick_discrete(left_s, queue);
        }
        let has_discrete = self.list.count(Role::Discrete) > 0;
        if is_mixed || !has_discrete {
            self.pick_early(subround, left_s, queue);
        }
        self.takes_discrete = is_mixed || has_discrete;
        self.list.set_off(&queue.arm);
    }

    fn pick_discrete(&mut self, left_s: f64, queue: &Queue) {
        if self.discrete.is_empty() {
            return;
        }
        let most = self.allowance.left().min(if self.joining == Joining::OneByOne { 1 } else { LONGEST_LIST });
        let (arm, mut estimate, mut from) = (&queue.arm, self.list.estimate(&queue.arm), Ticket(0));
        for _ in self.list.count(Role::Discrete)..most {
            if estimate.all_s >= left_s || estimate.discrete_s >= self.allowance.left_s() {
                return;
            }
            let mut waiting = self.discrete.range(from..);
            let Some((&ticket, &request)) = waiting.find(|(_, request)| self.list.is_ahead(request, arm)) else {
                return;
            };
            self.list.insert(ticket, request, Role::Discrete, arm);
            (estimate, from) = (self.list.estimate(arm), ticket);
            if estimate.due_s > left_s {
                return self.list.remove(ticket);
            }
            self.discrete.remove(&ticket);
            if self.passed_over == Some((ticket, true)) {
                self.list.guarded = Some(ticket);
            }
        }
    }

    fn pick_early(&mut self, subround: u64, left_s: f64, queue: &Queue) {
        while self.list.len() < LONGEST_LIST
            && let Some(&key) = self.continuous.range(self.first_early(subround)..).next()
        {
            self.list_continuous(key, Role::Early, queue);
            let Estimate { mean_s, due_s, .. } = self.list.estimate(&queue.arm);
            if self.list.len() > 1 && mean_s.max(due_s) > left_s {
                self.list.remove(key.1);
                self.continuous.insert(key);
                return;
            }
        }
    }
}

impl Discipline for Rounds {
    fn insert(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { deadline_s } => _ = self.continuous.insert((microseconds(deadline_s), ticket)),
            _ => _ = self.discrete.insert(ticket, *request),
        }
    }

    fn remove(&mut self, ticket: Ticket, request: &Request) {
        self.list.remove(ticket);
        match request.class {
            Class::Continuous { deadline_s } => _ = self.continuous.remove(&(microseconds(deadline_s), ticket)),
            _ => _ = self.discrete.remove(&ticket),
        }
    }

    fn choose(&mut self, now_s: f64, queue: &Queue) -> Choice {
        let now_s = now_s.max(queue.writes_end_s);
        let subround = period_at(now_s, self.subround_s());
        let end_s = (subround + 1) as f64 * self.subround_s();
        self.allowance.advance(now_s);
        if self.subround != Some(subround) || self.list.len() == 0 {
            self.begin_sweep(subround, end_s - now_s, queue);
        } else if self.joining == Joining::Incremental && self.takes_discrete {
            self.pick_discrete(end_s - now_s, queue);
        }
        match self.list.next(&queue.arm) {
            Some(ticket) => Choice::Serve(ticket),
            None if queue.is_empty() => Choice::Idle,
            None => Choice::WakeAt(end_s),
        }
    }

    fn handle_dispatch(&mut self, _now_s: f64, served: &Served, _queue: &Queue) {
        if !matches!(served.request.class, Class::Continuous { .. }) {
            self.allowance.spend(served.cost_s);
        }
    }
}
