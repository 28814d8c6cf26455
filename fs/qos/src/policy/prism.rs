//! PRISM, from section 6 of Reddy, Wyllie and Wijayaratne, *Disk Scheduling in a Multimedia I/O System*.
//!
//! Periodic requests go by SCAN-EDF. Within its share of each period, and if the slack covers it, an interactive request
//! cuts in, in order of arrival, and an aperiodic one is served as the sweep passes it. Time that one class leaves goes to
//! the others. Admission holds the periodic class to its share.

use std::collections::BTreeSet;

use super::allowance::Allowance;
use super::cscan::Cscan;
use super::edf::Periodic;
use crate::discipline::{Choice, Discipline, Served};
use crate::queue::Queue;
use crate::request::{Class, Operation, Request, Ticket};

/// Interactive requests within this part of the disk from the oldest are served with it.
const CLUSTER_PART: f64 = 0.02;

pub(super) struct Prism {
    periodic: Periodic,
    interactive: BTreeSet<Ticket>,
    /// What is left of a cluster, by offset.
    cluster: BTreeSet<(u64, Ticket)>,
    aperiodic: Cscan,
    interactive_share: Allowance,
    aperiodic_share: Allowance,
}

impl Prism {
    pub fn new(period_s: f64, shares: [f64; 2]) -> Self {
        let [interactive_share, aperiodic_share] = shares.map(|share| Allowance::new(period_s, None, Some(share)));
        Self {
            periodic: Periodic::in_batches(period_s),
            interactive: BTreeSet::new(),
            cluster: BTreeSet::new(),
            aperiodic: Cscan::new(period_s),
            interactive_share,
            aperiodic_share,
        }
    }

    fn next_interactive(&mut self, queue: &Queue) -> Option<Ticket> {
        if self.cluster.is_empty() {
            let centre = queue.request(*self.interactive.first()?).offset;
            let reach = (queue.arm.model.size_bytes() as f64 * CLUSTER_PART) as u64;
            let placed = self.interactive.iter().map(|&ticket| (queue.request(ticket).offset, ticket));
            self.cluster.extend(placed.filter(|(offset, _)| offset.abs_diff(centre) <= reach));
        }
        self.cluster.first().map(|&(_, ticket)| ticket)
    }

    /// Whether every periodic request would still be on time after this one and `penalty_s` more.
    fn fits(&self, ticket: Ticket, penalty_s: f64, now_s: f64, queue: &Queue) -> bool {
        let (arm, request) = (&queue.arm, queue.request(ticket));
        let (mut finish_s, mut end) = (now_s + penalty_s + arm.worst_cost_s(arm.offset, request), arm.offset);
        self.periodic.iter().all(|(deadline_s, ticket)| {
            let request = queue.request(ticket);
            finish_s += arm.worst_cost_s(std::mem::replace(&mut end, request.end()), request);
            finish_s <= deadline_s
        })
    }
}

impl Discipline for Prism {
    fn insert(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { deadline_s } => self.periodic.insert(deadline_s, ticket, request),
            Class::Interactive | Class::Probe => _ = self.interactive.insert(ticket),
            Class::Bulk(_) | Class::Background(_) => self.aperiodic.insert(ticket, request),
        }
    }

    fn remove(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { deadline_s } => self.periodic.remove(deadline_s, ticket, request),
            Class::Interactive | Class::Probe => {
                self.interactive.remove(&ticket);
                self.cluster.remove(&(request.offset, ticket));
            }
            Class::Bulk(_) | Class::Background(_) => self.aperiodic.remove(ticket, request),
        }
    }

    fn choose(&mut self, now_s: f64, queue: &Queue) -> Choice {
        [&mut self.interactive_share, &mut self.aperiodic_share].into_iter().for_each(|share| share.advance(now_s));
        let (interactive, aperiodic) = (self.next_interactive(queue), self.aperiodic.next(queue));
        let Some((_, periodic)) = self.periodic.iter().next() else {
            let favours_interactive = self.interactive_share.used_part() <= self.aperiodic_share.used_part().max(1.0);
            return if favours_interactive { interactive.or(aperiodic) } else { aperiodic.or(interactive) }.into();
        };

        let now_s = now_s.max(queue.writes_end_s);
        // Leaving the sweep is charged the longest seek.
        let may_cut_in = |&ticket: &Ticket| {
            self.interactive_share.left() > 0 && self.fits(ticket, queue.arm.model.seek_s(1.0), now_s, queue)
        };
        let way = |ticket| match queue.request(ticket) {
            Request { operation: Operation::Flush, .. } => 0,
            request => request.offset.wrapping_sub(queue.arm.offset),
        };
        let may_join = |&ticket: &Ticket| {
            self.aperiodic_share.left() > 0 && way(ticket) <= way(periodic) && self.fits(ticket, 0.0, now_s, queue)
        };
        Choice::Serve(interactive.filter(may_cut_in).or_else(|| aperiodic.filter(may_join)).unwrap_or(periodic))
    }

    fn handle_dispatch(&mut self, now_s: f64, served: &Served, queue: &Queue) {
        match served.request.class {
            Class::Continuous { .. } => {}
            Class::Interactive | Class::Probe => self.interactive_share.spend(served.cost_s),
            Class::Bulk(_) | Class::Background(_) => {
                self.aperiodic_share.spend(served.cost_s);
                self.aperiodic.handle_dispatch(now_s, served, queue);
            }
        }
    }
}
