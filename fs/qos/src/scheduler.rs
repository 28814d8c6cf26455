//! One disk's scheduler: mixed incremental SCAN, with slack from look-ahead.
//!
//! Continuous requests are served in sweeps that new requests join as they arrive. The time by which they all beat their
//! deadlines is the slack, and the other classes live on it:
//!
//! - An interactive request cuts in at once when slack is ample, and otherwise between two runs. Their share of the disk
//!   grows with the slack, from what admission keeps free for them; so a flood of them cannot use it all up.
//! - Probes do the same from a queue of their own, so that a library scan does not hold up small files.
//! - Bulk flows take turns whenever no stream is waiting. While slack is ample they finish a turn, and if the streams'
//!   load is light they go on, until a sweep has to begin.
//! - Background flows get idle time.
//!
//! Bulk and background work each have a small floor. A spinning drive gets each request only just before it should finish
//! the last, since firmware would reorder more with no regard to deadlines; and a write holds the disk for its modelled
//! cost, however soon a cache answers it.

mod arm;
mod deadlines;
mod lane;
mod share;
mod turns;

use std::collections::HashMap;

use self::arm::Arm;
pub(crate) use self::deadlines::TIGHT_S;
use self::deadlines::{Deadlines, Outlook};
use self::lane::Lane;
use self::share::Share;
use self::turns::Turns;
use crate::disk_model::DiskModel;
use crate::request::{Class, Operation, PIECE_BYTES, Request, Ticket};

/// The part of a disk's time that streams may not reserve.
pub const RESERVED_SHARE: f64 = INTERACTIVE_SHARE + FLOOR_SHARE;
const INTERACTIVE_SHARE: f64 = 0.1;
const FLOOR_SHARE: f64 = 0.02;
const BULK_TURN_S: f64 = 0.3;
const BACKGROUND_TURN_S: f64 = 0.04;
const AMPLE_SLACK_S: f64 = 1.25;
/// Above this, streams need all the slack that they can get.
const LIGHT_LOAD: f64 = 0.72;
const LOAD_MEMORY_S: f64 = 3.0;
/// How much modelled writing may wait in the drive's cache: enough that it never misses a revolution.
const WRITE_LEAD_S: f64 = 0.006;
/// About what it takes for an answer to come up from the drive and the next request to go down.
const TURNAROUND_S: f64 = 0.002;

pub enum Poll<T> {
    Serve(Transfer<T>),
    /// The drive is still busy, perhaps with writes that it has acknowledged.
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
    /// Only for reads: a write's duration tells of the drive's cache, not of its mechanics.
    modelled_s: Option<f64>,
    in_flight: u32,
}

pub struct Scheduler<T> {
    arm: Arm,
    queued: HashMap<Ticket, (Request, T)>,
    queued_bytes: u64,
    queued_writes: usize,
    next_ticket: u64,
    continuous: Deadlines,
    /// Continuous requests are being served, and have not run out since.
    is_sweeping: bool,
    /// The part of the time that they have lately taken.
    stream_load: f64,
    interactive: Lane,
    probes: Lane,
    /// Whether the last of the two to be served was a probe.
    probed_last: bool,
    bulk: Turns,
    background: Turns,
    bulk_floor: Share,
    background_floor: Share,
    polled_s: f64,
    writes_end_s: f64,
    /// When to send the next request, if the drive has not answered the last by then.
    next_due_s: f64,
    completed_s: f64,
    in_flight: u32,
}

impl<T> Scheduler<T> {
    pub fn new(model: DiskModel) -> Self {
        Self {
            arm: Arm::new(model),
            queued: HashMap::new(),
            queued_bytes: 0,
            queued_writes: 0,
            next_ticket: 0,
            continuous: Deadlines::default(),
            is_sweeping: false,
            stream_load: 0.0,
            interactive: Lane::new(INTERACTIVE_SHARE..0.4),
            probes: Lane::new(FLOOR_SHARE..0.25),
            probed_last: false,
            bulk: Turns::default(),
            background: Turns::default(),
            bulk_floor: Share::new(BACKGROUND_TURN_S),
            background_floor: Share::new(BACKGROUND_TURN_S),
            polled_s: 0.0,
            writes_end_s: 0.0,
            next_due_s: 0.0,
            completed_s: 0.0,
            in_flight: 0,
        }
    }

    /// Measured over modelled service time.
    pub fn slowdown(&self) -> f64 {
        self.arm.slowdown()
    }

    pub fn handle_request(&mut self, request: Request, payload: T) -> Ticket {
        let ticket = Ticket(self.next_ticket);
        self.next_ticket += 1;
        self.enqueue(ticket, request, payload);
        ticket
    }

    /// Raises a request to `class`, unless it is no longer queued or has a better one.
    pub fn promote(&mut self, ticket: Ticket, class: Class) {
        if self.queued.get(&ticket).is_some_and(|(request, _)| class.outranks(request.class))
            && let Some((request, payload)) = self.dequeue(ticket)
        {
            self.enqueue(ticket, Request { class, ..request }, payload);
        }
    }

    /// Withdraws a request, unless it is no longer queued.
    pub fn cancel(&mut self, ticket: Ticket) -> Option<T> {
        self.dequeue(ticket).map(|(_, payload)| payload)
    }

    /// Withdraws every request that `selects` picks.
    pub fn cancel_where(&mut self, selects: impl Fn(&Request, &T) -> bool) -> Vec<T> {
        let selected = self.queued.iter().filter(|(_, (request, payload))| selects(request, payload));
        let tickets: Vec<Ticket> = selected.map(|(&ticket, _)| ticket).collect();
        tickets.into_iter().filter_map(|ticket| self.cancel(ticket)).collect()
    }

    /// How long the disk could do other work and still meet every deadline.
    pub fn slack_s(&self, now_s: f64) -> f64 {
        self.continuous.outlook(now_s, &self.arm).slack_s
    }

    pub fn has_work(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn has_writes_queued(&self) -> bool {
        self.queued_writes > 0
    }

    /// About how long the queued requests will take.
    pub fn backlog_s(&self) -> f64 {
        self.arm.model.transfer_s(self.arm.offset, self.queued_bytes) * self.arm.slowdown()
    }

    pub fn handle_completion(&mut self, now_s: f64, receipt: Receipt) {
        self.in_flight -= 1;
        let previous_s = std::mem::replace(&mut self.completed_s, now_s);
        let service_s = match self.arm.model.is_rotational() {
            true => now_s - receipt.started_s.max(previous_s),
            false => (now_s - receipt.started_s) / f64::from(receipt.in_flight),
        };
        receipt.modelled_s.inspect(|&modelled_s| self.arm.learn(modelled_s, service_s));
    }

    /// How many transfers may be under way at once.
    pub fn depth(&self) -> usize {
        if self.arm.model.is_rotational() { 2 } else { 4 }
    }

    pub fn poll(&mut self, now_s: f64) -> Poll<T> {
        let elapsed_s = (now_s - std::mem::replace(&mut self.polled_s, now_s)).max(0.0);
        let outlook = self.continuous.outlook(now_s.max(self.writes_end_s), &self.arm);
        let ampleness = ((outlook.slack_s - TIGHT_S) / (AMPLE_SLACK_S - TIGHT_S)).clamp(0.0, 1.0).powi(2);
        [&mut self.interactive, &mut self.probes].into_iter().for_each(|lane| lane.earn(elapsed_s, ampleness));
        [&mut self.bulk_floor, &mut self.background_floor]
            .into_iter()
            .for_each(|floor| floor.earn(elapsed_s * FLOOR_SHARE));
        self.is_sweeping &= outlook.next.is_some();
        self.stream_load *= (-elapsed_s / LOAD_MEMORY_S).exp();
        let Some(ticket) = self.choose(&outlook) else { return Poll::Idle };
        let is_read = self.request(ticket).operation == Operation::Read;
        let start_s = self.writes_end_s - if is_read { TURNAROUND_S } else { WRITE_LEAD_S };
        let start_s = if self.in_flight > 0 { start_s.max(self.next_due_s) } else { start_s };
        if now_s < start_s {
            Poll::WakeAt(start_s)
        } else {
            self.dispatch(now_s, ticket, outlook.next.map(|next| self.request(next).offset))
        }
    }

    fn request(&self, ticket: Ticket) -> &Request {
        &self.queued[&ticket].0
    }

    /// Whether the next continuous request follows on from the last transfer.
    fn is_in_run(&self, outlook: &Outlook) -> bool {
        outlook.next.is_some_and(|next| self.request(next).offset == self.arm.offset)
    }

    fn choose(&self, outlook: &Outlook) -> Option<Ticket> {
        let nearest = |lane: &Lane| lane.candidates().min_by_key(|&ticket| self.arm.sweep_order(self.request(ticket)));
        let mut waiting = [&self.interactive, &self.probes].map(|lane| nearest(lane).map(|ticket| (lane, ticket)));
        if !self.probed_last {
            waiting.reverse();
        }

        let may_cut_in = outlook.slack_s > AMPLE_SLACK_S || !self.is_in_run(outlook);
        if let Some((_, ticket)) = waiting.into_iter().flatten().find(|(lane, _)| may_cut_in && lane.has_credit()) {
            return Some(ticket);
        }
        let interactive = waiting.into_iter().flatten().next().map(|(_, ticket)| ticket);
        // Streams that wait for each other are served in one sweep, with short seeks.
        let lets_streams_gather = !self.is_sweeping && self.stream_load < LIGHT_LOAD;
        let on_slack = || {
            let floor = |share: &Share, turns: &Turns| turns.next().filter(|_| share.is_full());
            (self.background.unfinished().filter(|_| self.background_floor.has_credit()))
                .or_else(|| if lets_streams_gather { self.bulk.next() } else { self.bulk.unfinished() })
                .or_else(|| floor(&self.background_floor, &self.background))
                .or_else(|| floor(&self.bulk_floor, &self.bulk))
        };
        (outlook.slack_s > AMPLE_SLACK_S)
            .then(on_slack)
            .flatten()
            .or(outlook.next)
            .or_else(|| self.bulk.next())
            .or(interactive)
            .or_else(|| self.background.next())
    }

    fn dispatch(&mut self, now_s: f64, ticket: Ticket, next_in_sweep: Option<u64>) -> Poll<T> {
        let Some((mut request, payload)) = self.dequeue(ticket) else { return Poll::Idle };
        let mut payloads = vec![payload];
        while let Some((next, payload)) = self.adjoining_write(&request).and_then(|ticket| self.dequeue(ticket)) {
            request.bytes += next.bytes;
            payloads.push(payload);
        }
        let modelled_s = self.arm.modelled_s(self.arm.offset, &request);
        let cost_s = modelled_s * self.arm.slowdown();
        let left = self.arm.offset;
        self.arm.serve(&request);
        // A request that takes the arm away from a sweep also pays for the longer way back.
        let detour_s =
            |to: u64| (self.arm.model.position_s(request.end(), to) - self.arm.model.position_s(left, to)).max(0.0);
        let detour_s = next_in_sweep.map_or(0.0, detour_s) * self.arm.slowdown();
        self.charge(ticket, request.class, cost_s + detour_s);
        match (request.class, request.operation) {
            (Class::Continuous { .. }, _) => self.bulk.interrupt(BULK_TURN_S),
            (Class::Interactive | Class::Probe, Operation::Read | Operation::Write) => {
                self.bulk.interrupt(BULK_TURN_S * 0.75)
            }
            _ => {}
        }
        if self.arm.model.is_rotational() {
            let earliest_end_s = match request.operation {
                // The platter may be just at the right angle.
                Operation::Read if request.offset != left => cost_s - self.arm.model.rotation_s() / 2.0,
                Operation::Read => cost_s,
                Operation::Write | Operation::Flush => 0.0,
            };
            // Two requests given at the same moment might reach the drive in either order.
            self.next_due_s = now_s + (earliest_end_s - TURNAROUND_S).max(TURNAROUND_S);
            if request.operation == Operation::Write {
                // A write left behind in the cache costs two seeks later, so this errs on the slow side.
                self.writes_end_s = self.writes_end_s.max(now_s) + cost_s.max(modelled_s);
            }
        }
        self.in_flight += 1;
        let modelled_s = (request.operation == Operation::Read).then_some(modelled_s);
        let receipt = Receipt { started_s: now_s, modelled_s, in_flight: self.in_flight };
        Poll::Serve(Transfer { request, payloads, receipt })
    }

    fn adjoining_write(&self, write: &Request) -> Option<Ticket> {
        let (Operation::Write, Class::Bulk(flow)) = (write.operation, write.class) else { return None };
        self.bulk.first_of(flow).filter(|&ticket| {
            let next = self.request(ticket);
            next.operation == Operation::Write && next.offset == write.end() && write.bytes + next.bytes <= PIECE_BYTES
        })
    }

    fn charge(&mut self, ticket: Ticket, class: Class, cost_s: f64) {
        match class {
            Class::Continuous { .. } => {
                self.is_sweeping = true;
                self.stream_load += cost_s / LOAD_MEMORY_S;
            }
            Class::Interactive | Class::Probe => {
                self.probed_last = class == Class::Probe;
                let others_wait = self.queued.len() > self.interactive.queued.len() + self.probes.queued.len();
                let lane = if self.probed_last { &mut self.probes } else { &mut self.interactive };
                lane.charge(ticket, if others_wait { cost_s } else { 0.0 });
            }
            Class::Bulk(flow) => {
                self.bulk.charge(flow, cost_s, BULK_TURN_S);
                self.bulk_floor.spend(cost_s);
            }
            Class::Background(flow) => {
                self.background.charge(flow, cost_s, BACKGROUND_TURN_S);
                self.background_floor.spend(cost_s);
            }
        }
    }

    fn enqueue(&mut self, ticket: Ticket, request: Request, payload: T) {
        match request.class {
            Class::Continuous { deadline_s } => self.continuous.insert(deadline_s, ticket, request),
            Class::Interactive => _ = self.interactive.queued.insert(ticket),
            Class::Probe => _ = self.probes.queued.insert(ticket),
            Class::Bulk(flow) => self.bulk.insert(flow, ticket),
            Class::Background(flow) => self.background.insert(flow, ticket),
        }
        self.queued_bytes += request.bytes;
        self.queued_writes += usize::from(request.operation == Operation::Write);
        self.queued.insert(ticket, (request, payload));
    }

    fn dequeue(&mut self, ticket: Ticket) -> Option<(Request, T)> {
        let (request, payload) = self.queued.remove(&ticket)?;
        self.queued_bytes -= request.bytes;
        self.queued_writes -= usize::from(request.operation == Operation::Write);
        match request.class {
            Class::Continuous { deadline_s } => self.continuous.remove(deadline_s, ticket),
            Class::Interactive => _ = self.interactive.queued.remove(&ticket),
            Class::Probe => _ = self.probes.queued.remove(&ticket),
            Class::Bulk(flow) => self.bulk.remove(flow, ticket),
            Class::Background(flow) => self.background.remove(flow, ticket),
        }
        Some((request, payload))
    }
}
