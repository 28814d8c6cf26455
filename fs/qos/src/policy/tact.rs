//! The default policy: mixed incremental SCAN, with slack from look-ahead.
//!
//! Continuous requests are served in sweeps that new requests join as they arrive. The time by which they all beat their
//! deadlines is the slack, and the other classes live on it:
//!
//! - An interactive request cuts in at once when slack is ample, and otherwise between two runs. Their share of the disk
//!   grows with the slack, from what admission keeps free for them; so a flood of them cannot use it all up. The share
//!   holds them back only while slack is short, or copies or probes are waiting.
//!   On a disk that streams keep busy, a read that would take the arm far out of its way waits a little for company,
//!   unless one of those waiting is a link of a chain.
//! - Probes do the same from a queue of their own, so that a library scan does not hold up small files.
//! - Bulk flows take turns whenever no stream is waiting. While slack is ample they finish a turn, and if the streams'
//!   load is light they go on, until a sweep has to begin.
//! - Background flows get idle time.
//!
//! Bulk and background work each have a small floor.

mod lane;
mod share;
mod turns;

use self::lane::Lane;
use self::share::Share;
use self::turns::Turns;
use crate::discipline::{Choice, Discipline, FLOOR_SHARE, INTERACTIVE_SHARE, REMOTE_PART, Served};
use crate::queue::Queue;
use crate::queue::deadlines::{Outlook, TIGHT_S};
use crate::request::{Class, Operation, PIECE_BYTES, Request, Ticket};

const BULK_TURN_S: f64 = 0.3;
const BACKGROUND_TURN_S: f64 = 0.04;
const AMPLE_SLACK_S: f64 = 1.25;
/// Above this, streams need all the slack that they can get.
const LIGHT_LOAD: f64 = 0.72;
/// The longest that a small read waits for company. Small files lie together, so a batch makes only one detour.
const GATHER_S: f64 = 0.1;
/// The same, when streams are about to be late.
const LONGEST_GATHER_S: f64 = 0.3;
const LOAD_MEMORY_S: f64 = 3.0;

pub(super) struct Tact {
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
    /// Whether interactive requests have not waited long enough yet to be worth a detour.
    is_gathering: bool,
    /// Where the sweep goes next, as of the last choice.
    next_in_sweep: Option<u64>,
}

impl Tact {
    pub fn new() -> Self {
        Self {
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
            is_gathering: false,
            next_in_sweep: None,
        }
    }

    /// Whether the next continuous request follows on from the last transfer.
    fn is_in_run(outlook: &Outlook, queue: &Queue) -> bool {
        outlook.next.is_some_and(|next| queue.request(next).offset == queue.arm.offset)
    }

    /// What it adds to the sweep, in seeks and rotation, to go from `from` by way of `request`.
    fn detour_s(&self, from: u64, request: &Request, queue: &Queue) -> f64 {
        let position_s = |from, to| queue.arm.model.position_s(from, to);
        self.next_in_sweep
            .map_or(0.0, |to| position_s(from, request.offset) + position_s(request.end(), to) - position_s(from, to))
    }

    fn awaits_company(&self, request: &Request, queue: &Queue) -> bool {
        self.is_gathering
            && (request.class, request.operation) == (Class::Interactive, Operation::Read)
            && queue.arm.model.is_rotational()
            && self.detour_s(queue.arm.offset, request, queue) > queue.arm.model.rotation_s()
    }

    fn pick(&self, outlook: &Outlook, queue: &Queue) -> Option<Ticket> {
        let nearest =
            |lane: &Lane| lane.candidates().min_by_key(|&ticket| queue.arm.sweep_order(queue.request(ticket)));
        let mut waiting = [&self.interactive, &self.probes].map(|lane| nearest(lane).map(|ticket| (lane, ticket)));
        if !self.probed_last {
            waiting.reverse();
        }

        let may_cut_in = outlook.slack_s > AMPLE_SLACK_S || !Self::is_in_run(outlook, queue);
        let cuts_in = |&(lane, ticket): &(&Lane, Ticket)| {
            may_cut_in && lane.has_credit() && !self.awaits_company(queue.request(ticket), queue)
        };
        if let Some((_, ticket)) = waiting.into_iter().flatten().find(cuts_in) {
            return Some(ticket);
        }
        let interactive = waiting.into_iter().flatten().next().map(|(_, ticket)| ticket);
        // Streams that wait for each other are served in one sweep, with short seeks.
        let lets_streams_gather = !self.is_sweeping && self.stream_load < LIGHT_LOAD;
        let on_slack = || {
            let floor = |share: &Share, turns: &Turns| turns.next().filter(|_| share.is_full());
            (self.background.unfinished().filter(|_| self.background_floor.has_credit()))
                .or_else(|| self.bulk.unfinished())
                .or_else(|| floor(&self.background_floor, &self.background))
                .or_else(|| self.bulk.next().filter(|_| lets_streams_gather))
                .or_else(|| floor(&self.bulk_floor, &self.bulk))
                .or_else(|| interactive.filter(|_| self.probes.queued.is_empty() && self.bulk.next().is_none()))
        };
        (outlook.slack_s > AMPLE_SLACK_S)
            .then(on_slack)
            .flatten()
            .or(outlook.next)
            .or_else(|| self.bulk.next())
            .or(interactive)
            .or_else(|| self.background.next())
    }

    fn charge(&mut self, ticket: Ticket, class: Class, cost_s: f64, queue: &Queue) {
        match class {
            Class::Continuous { .. } => {
                self.is_sweeping = true;
                self.stream_load += cost_s / LOAD_MEMORY_S;
            }
            Class::Interactive | Class::Probe => {
                self.probed_last = class == Class::Probe;
                let others_wait = queue.len() > self.interactive.queued.len() + self.probes.queued.len();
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
}

impl Discipline for Tact {
    fn insert(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { .. } => {}
            Class::Interactive => _ = self.interactive.queued.insert(ticket),
            Class::Probe => _ = self.probes.queued.insert(ticket),
            Class::Bulk(flow) => self.bulk.insert(flow, ticket),
            Class::Background(flow) => self.background.insert(flow, ticket),
        }
    }

    fn remove(&mut self, ticket: Ticket, request: &Request) {
        match request.class {
            Class::Continuous { .. } => {}
            Class::Interactive => _ = self.interactive.queued.remove(&ticket),
            Class::Probe => _ = self.probes.queued.remove(&ticket),
            Class::Bulk(flow) => self.bulk.remove(flow, ticket),
            Class::Background(flow) => self.background.remove(flow, ticket),
        }
    }

    fn choose(&mut self, now_s: f64, queue: &Queue) -> Choice {
        let elapsed_s = (now_s - std::mem::replace(&mut self.polled_s, now_s)).max(0.0);
        let outlook = queue.continuous.outlook(now_s.max(queue.writes_end_s), &queue.arm);
        let ampleness = ((outlook.slack_s - TIGHT_S) / (AMPLE_SLACK_S - TIGHT_S)).clamp(0.0, 1.0).powi(2);
        if queue.chained().any(|ticket| self.interactive.queued.contains(&ticket)) {
            self.interactive.end_gathering();
        }
        let earned_s = elapsed_s * if queue.arm.model.is_remote() { REMOTE_PART } else { 1.0 };
        [&mut self.interactive, &mut self.probes].into_iter().for_each(|lane| lane.earn(earned_s, ampleness));
        [&mut self.bulk_floor, &mut self.background_floor]
            .into_iter()
            .for_each(|floor| floor.earn(earned_s * FLOOR_SHARE));
        self.is_sweeping &= outlook.next.is_some();
        self.stream_load *= (-elapsed_s / LOAD_MEMORY_S).exp();
        self.next_in_sweep = outlook.next.map(|next| queue.request(next).offset);
        let gather_s = if outlook.slack_s < TIGHT_S / 2.0 { LONGEST_GATHER_S } else { GATHER_S * (1.0 - ampleness) };
        self.is_gathering = self.stream_load >= LIGHT_LOAD && self.interactive.has_gathered_for_less(gather_s);
        self.pick(&outlook, queue).into()
    }

    fn adjoining(&self, write: &Request, queue: &Queue) -> Option<Ticket> {
        let (Operation::Write, Class::Bulk(flow)) = (write.operation, write.class) else { return None };
        self.bulk.first_of(flow).filter(|&ticket| {
            let next = queue.request(ticket);
            next.operation == Operation::Write && next.offset == write.end() && write.bytes + next.bytes <= PIECE_BYTES
        })
    }

    fn handle_dispatch(&mut self, _now_s: f64, served: &Served, queue: &Queue) {
        let Served { ticket, request, from, cost_s } = *served;
        // A request that takes the arm away from a sweep also pays for the longer way back.
        let detour_s =
            |to: u64| (queue.arm.model.position_s(request.end(), to) - queue.arm.model.position_s(from, to)).max(0.0);
        let detour_s = self.next_in_sweep.map_or(0.0, detour_s) * queue.arm.slowdown();
        self.charge(ticket, request.class, cost_s + detour_s, queue);
        match (request.class, request.operation) {
            (Class::Continuous { .. }, _) => self.bulk.interrupt(BULK_TURN_S),
            (Class::Interactive | Class::Probe, Operation::Read | Operation::Write) => {
                self.bulk.interrupt(BULK_TURN_S * 0.75)
            }
            _ => {}
        }
    }
}
