//! One disk's scheduler. Its [`Policy`] picks the next request; the rest is the same under all of them.
//!
//! A spinning drive gets each request only just before it should finish the last, since firmware would reorder more with no
//! regard to deadlines; and a write holds the disk for its modelled cost, however soon a cache answers it. Only
//! probes or scattered writes that have the disk to themselves are left to the firmware. A device behind a network has a
//! [`Pipeline`] instead.

mod in_drive;
mod pipeline;
mod reordering;
mod speed;

use self::in_drive::InDrive;
use self::pipeline::{Charge, Pipeline};
use self::reordering::{LONGEST_DRAIN_S, MAX_DEPTH, REORDERED_PART, Reordering};
pub use crate::discipline::RESERVED_SHARE;
use crate::discipline::{Choice, Discipline, Served};
use crate::disk_model::DiskModel;
use crate::policy::Policy;
use crate::queue::{ByTicket, Queue};
use crate::request::{Class, Operation, Request, Ticket};

/// How much modelled writing may wait in the drive's cache: enough that it never misses a revolution.
const WRITE_LEAD_S: f64 = 0.006;
/// About what it takes for an answer to come up from the drive and the next request to go down.
const TURNAROUND_S: f64 = 0.002;
/// How long the drive may put off a read that it is free to reorder.
const LOOSE_S: f64 = 0.2;

pub enum Poll<T> {
    Serve(Transfer<T>),
    /// The drive is still busy, perhaps with writes that it has acknowledged, or the policy is holding work back.
    WakeAt(f64),
    Idle,
}

/// One command to the drive. Adjoining writes of a flow are joined, so it may carry several payloads.
pub struct Transfer<T> {
    pub request: Request,
    pub payloads: Vec<T>,
    pub receipt: Receipt,
}

/// To be handed back when the transfer ends.
pub struct Receipt {
    started_s: f64,
    /// Only for reads in a known order: a write's duration tells of the drive's cache, not of its mechanics.
    modelled_s: Option<f64>,
    is_loose: bool,
    in_flight: usize,
    number: u64,
    /// What the pipeline was charged, if there is one.
    charge: Charge,
}

pub struct Scheduler<T> {
    queue: Queue,
    payloads: ByTicket<T>,
    discipline: Box<dyn Discipline>,
    /// When to send the next request, if the drive has not answered the last by then.
    next_due_s: f64,
    completed_s: f64,
    in_drive: InDrive,
    reordering: Option<Reordering>,
    /// Of a device behind a network.
    pipeline: Option<Pipeline>,
}

impl<T> Scheduler<T> {
    /// With the default policy, `tact`.
    pub fn new(model: DiskModel) -> Self {
        Self::with_policy(model, Policy::default())
    }

    pub fn with_policy(model: DiskModel, policy: Policy) -> Self {
        Self {
            pipeline: model.is_remote().then(Pipeline::default),
            queue: Queue::new(model),
            payloads: ByTicket::default(),
            discipline: policy.discipline(),
            next_due_s: 0.0,
            completed_s: 0.0,
            in_drive: InDrive::default(),
            reordering: None,
        }
    }

    /// For a caller that can have as many as [`most_depth`](Self::most_depth) transfers under way.
    #[doc(hidden)]
    pub fn with_reordering(self) -> Self {
        let model = &self.queue.arm.model;
        Self { reordering: model.is_rotational().then(|| Reordering::new(model.rotation_s())), ..self }
    }

    #[doc(hidden)]
    pub fn most_depth(&self) -> usize {
        if self.reordering.is_some() { MAX_DEPTH } else { self.depth() }
    }

    /// Whether it has left the order of some transfers to the drive.
    #[doc(hidden)]
    pub fn is_reordering(&self) -> bool {
        self.in_drive.has_loose()
    }

    /// Measured over modelled service time.
    pub fn slowdown(&self) -> f64 {
        self.queue.arm.slowdown()
    }

    /// The same for admission, with a margin if the device is shared.
    #[doc(hidden)]
    pub fn slowdown_to_count_on(&self) -> f64 {
        self.pipeline.as_ref().map_or(self.slowdown(), Pipeline::slowdown_to_count_on)
    }

    pub fn handle_request(&mut self, request: Request, payload: T) -> Ticket {
        let ticket = self.queue.issue_ticket();
        self.enqueue(ticket, request, payload);
        ticket
    }

    /// For one link of a chain, such as a page of a tree that names the next. It does not wait for company, since each
    /// link would wait again.
    #[doc(hidden)]
    pub fn handle_chained_request(&mut self, request: Request, payload: T) -> Ticket {
        let ticket = self.handle_request(request, payload);
        self.queue.mark_chained(ticket);
        ticket
    }

    /// Raises a request to `class`, unless it is no longer queued or has a better one.
    pub fn promote(&mut self, ticket: Ticket, class: Class) {
        if self.queue.get(ticket).is_some_and(|request| class.outranks(request.class)) {
            self.reclassify(ticket, class);
        }
    }

    /// Returns whether the request was still queued.
    pub fn reclassify(&mut self, ticket: Ticket, class: Class) -> bool {
        let is_chained = self.queue.is_chained(ticket);
        let Some((request, payload)) = self.dequeue(ticket) else { return false };
        self.enqueue(ticket, Request { class, ..request }, payload);
        if is_chained {
            self.queue.mark_chained(ticket);
        }
        true
    }

    /// Treats the interactive requests that are queued as if they had come through `handle_chained_request`.
    #[doc(hidden)]
    pub fn hurry(&mut self) {
        for &ticket in self.payloads.keys() {
            if self.queue.request(ticket).class == Class::Interactive {
                self.queue.mark_chained(ticket);
            }
        }
    }

    /// Withdraws a request, unless it is no longer queued.
    pub fn cancel(&mut self, ticket: Ticket) -> Option<T> {
        self.dequeue(ticket).map(|(_, payload)| payload)
    }

    /// Withdraws every request that `selects` picks.
    #[doc(hidden)]
    pub fn cancel_where(&mut self, selects: impl Fn(&Request, &T) -> bool) -> Vec<T> {
        let selected = self.payloads.iter().filter(|&(&ticket, payload)| selects(self.queue.request(ticket), payload));
        let tickets: Vec<Ticket> = selected.map(|(&ticket, _)| ticket).collect();
        tickets.into_iter().filter_map(|ticket| self.cancel(ticket)).collect()
    }

    /// How long the disk could do other work and still meet every deadline.
    pub fn slack_s(&self, now_s: f64) -> f64 {
        self.queue.continuous.outlook(now_s, &self.queue.arm).slack_s
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    #[doc(hidden)]
    pub fn has_writes_queued(&self) -> bool {
        self.queue.writes > 0
    }

    /// About how long the queued requests will take.
    pub fn backlog_s(&self) -> f64 {
        self.queue.arm.model.transfer_s(self.queue.arm.offset, self.queue.bytes) * self.queue.arm.slowdown()
    }

    pub fn handle_completion(&mut self, now_s: f64, receipt: Receipt) {
        self.in_drive.handle_completion(now_s, receipt.number);
        if let Some(pipeline) = &mut self.pipeline {
            pipeline.handle_completion(now_s, receipt.started_s, receipt.charge);
            return self.queue.arm.set_slowdown(pipeline.slowdown());
        }
        let previous_s = std::mem::replace(&mut self.completed_s, now_s);
        let service_s = match self.queue.arm.model.is_rotational() {
            true => now_s - receipt.started_s.max(previous_s),
            false => (now_s - receipt.started_s) / receipt.in_flight as f64,
        };
        self.reordering.iter_mut().filter(|_| receipt.is_loose).for_each(|drive| drive.handle_service(service_s));
        receipt.modelled_s.inspect(|&modelled_s| self.queue.arm.learn(modelled_s, service_s));
    }

    /// How many transfers may be under way at once.
    pub fn depth(&self) -> usize {
        match &self.queue.arm.model {
            model if model.is_remote() => pipeline::MAX_DEPTH,
            model if model.is_rotational() => 2,
            _ => 4,
        }
    }

    pub fn poll(&mut self, now_s: f64) -> Poll<T> {
        if let Some(pipeline) = &self.pipeline {
            self.queue.writes_end_s = now_s + pipeline.wait_s();
        }
        let ticket = match self.discipline.choose(now_s, &self.queue) {
            Choice::Serve(ticket) => ticket,
            Choice::WakeAt(wake_s) => return Poll::WakeAt(wake_s),
            Choice::Idle => return Poll::Idle,
        };
        if let Some(pipeline) = &mut self.pipeline {
            let Queue { arm, continuous, writes_end_s, .. } = &self.queue;
            let mut is_admitted = |&ticket: &Ticket| {
                let request = self.queue.request(ticket);
                pipeline.admits(now_s, Charge::of(request, arm.modelled_s(arm.offset, request)))
            };
            // There may be room for a stream where there is none for others.
            let ticket = Some(ticket)
                .filter(&mut is_admitted)
                .or_else(|| continuous.outlook(*writes_end_s, arm).next.filter(is_admitted));
            return ticket.map_or(Poll::Idle, |ticket| self.dispatch(now_s, ticket, false));
        }
        if let Some(reordering) = &self.reordering {
            let depth = reordering.depth_for(now_s, self.queue.request(ticket));
            let is_loose = depth > self.depth() && self.queue.continuous.is_empty();
            let start_s = self.in_drive.held_until_s().max(self.queue.writes_end_s);
            // A lone probe is timed as any read is, and the end of a transfer is always followed by a poll.
            match is_loose && (self.in_drive.has_loose() || self.queue.len() > self.depth()) {
                true if self.in_drive.len() >= depth => return Poll::Idle,
                true if now_s < start_s => return Poll::WakeAt(start_s),
                true => return self.dispatch(now_s, ticket, true),
                false if self.in_drive.len() >= self.depth() => return Poll::Idle,
                false => {}
            }
        }
        let is_read = self.queue.request(ticket).operation == Operation::Read;
        let write_lead_s = if self.is_collected(now_s, ticket) { LONGEST_DRAIN_S } else { WRITE_LEAD_S };
        let start_s = self.queue.writes_end_s - if is_read { TURNAROUND_S } else { write_lead_s };
        let start_s = if self.in_drive.len() > 0 { start_s.max(self.next_due_s) } else { start_s };
        let is_rotational = self.queue.arm.model.is_rotational();
        let start_s = if is_rotational { start_s.max(self.in_drive.held_until_s()) } else { start_s };
        if now_s < start_s { Poll::WakeAt(start_s) } else { self.dispatch(now_s, ticket, false) }
    }

    /// Whether it is a write that the drive's cache may put in order with others.
    fn is_collected(&self, now_s: f64, ticket: Ticket) -> bool {
        self.reordering.as_ref().is_some_and(|drive| drive.collects(now_s, self.queue.request(ticket), &self.queue))
    }

    fn dispatch(&mut self, now_s: f64, ticket: Ticket, is_loose: bool) -> Poll<T> {
        let (is_chained, is_collected) = (self.queue.is_chained(ticket), self.is_collected(now_s, ticket));
        let Some((mut request, payload)) = self.dequeue(ticket) else { return Poll::Idle };
        self.reordering.iter_mut().for_each(|reordering| reordering.handle_dispatch(now_s, &request, is_chained));
        let mut payloads = vec![payload];
        while let Some((next, payload)) =
            self.discipline.adjoining(&request, &self.queue).and_then(|ticket| self.dequeue(ticket))
        {
            request.bytes += next.bytes;
            payloads.push(payload);
        }
        let modelled_s = self.queue.arm.modelled_s(self.queue.arm.offset, &request);
        let cost_s = modelled_s * self.queue.arm.slowdown();
        let left = self.queue.arm.offset;
        self.queue.arm.serve(&request);
        self.discipline.handle_dispatch(now_s, &Served { ticket, request, from: left, cost_s }, &self.queue);
        if self.queue.arm.model.is_rotational() {
            let earliest_end_s = match request.operation {
                // The platter may be just at the right angle.
                Operation::Read if request.offset != left => cost_s - self.queue.arm.model.rotation_s() / 2.0,
                Operation::Read => cost_s,
                Operation::Write | Operation::Flush => 0.0,
            };
            // Two requests given at the same moment might reach the drive in either order.
            self.next_due_s = now_s + (earliest_end_s - TURNAROUND_S).max(TURNAROUND_S);
            if request.operation == Operation::Write {
                // A write left behind in the cache costs two seeks later, so this errs on the slow side.
                let saved_s = (1.0 - REORDERED_PART) * self.queue.arm.model.position_s(left, request.offset);
                let write_s = cost_s.max(modelled_s) - if is_collected { saved_s } else { 0.0 };
                self.queue.writes_end_s = self.queue.writes_end_s.max(now_s) + write_s;
            }
        }
        let charge = Charge::of(&request, modelled_s);
        self.pipeline.iter_mut().for_each(|pipeline| pipeline.handle_dispatch(now_s, charge, !self.queue.is_empty()));
        let number = self.in_drive.handle_dispatch(now_s + if is_loose { LOOSE_S } else { cost_s }, is_loose);
        let modelled_s = (request.operation == Operation::Read && !self.in_drive.has_loose()).then_some(modelled_s);
        let receipt =
            Receipt { started_s: now_s, modelled_s, is_loose, in_flight: self.in_drive.len(), number, charge };
        Poll::Serve(Transfer { request, payloads, receipt })
    }

    fn enqueue(&mut self, ticket: Ticket, request: Request, payload: T) {
        self.discipline.insert(ticket, &request);
        self.queue.insert(ticket, request);
        self.payloads.insert(ticket, payload);
    }

    fn dequeue(&mut self, ticket: Ticket) -> Option<(Request, T)> {
        let request = self.queue.remove(ticket)?;
        self.discipline.remove(ticket, &request);
        Some((request, self.payloads.remove(&ticket)?))
    }
}
