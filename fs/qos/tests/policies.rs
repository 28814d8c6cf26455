//! What must hold under every policy, with the traffic of a mount, and how choices are written.

use std::collections::{BTreeSet, VecDeque};

use rand::prelude::*;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Ahead;
use tactfs_qos::policy::{Kind, Policy};
use tactfs_qos::request::{Class, Flow, Operation, PIECE_BYTES, Request};
use tactfs_qos::scheduler::{Poll, Receipt, Scheduler};

const WITH_OPTIONS: [&str; 6] = [
    "disjoint-fcfs:subrounds=4:limit=9",
    "mixed-scan:round=0.3:subrounds=3:share=0.2",
    "gated-scan:limit=20",
    "scan-edf:round=0.28:defer=2:limit=1",
    "edf:share=0.01",
    "prism:interactive=0.01:aperiodic=0.9",
];

fn policies() -> impl Iterator<Item = Policy> {
    Kind::ALL.map(Policy::from).into_iter().chain(WITH_OPTIONS.into_iter().flat_map(str::parse))
}

/// A disk's workers, on simulated time.
struct Workers {
    model: DiskModel,
    scheduler: Scheduler<u32>,
    now_s: f64,
    head: u64,
    /// With when each ends.
    in_drive: VecDeque<(f64, Receipt)>,
}

impl Workers {
    fn new(model: DiskModel, policy: Policy) -> Self {
        let scheduler = Scheduler::with_policy(model.clone(), policy);
        Self { model, scheduler, now_s: 0.0, head: 0, in_drive: VecDeque::new() }
    }

    /// Polls once, if a worker is free, and waits for whatever happens next, up to `until_s`. Returns what was served.
    fn step(&mut self, until_s: f64) -> Vec<u32> {
        let is_free = self.in_drive.len() < self.scheduler.depth();
        let wake_s = match is_free.then(|| self.scheduler.poll(self.now_s)) {
            Some(Poll::Serve(transfer)) => {
                let (Request { offset, bytes, .. }, model) = (transfer.request, &self.model);
                let start_s = self.in_drive.back().map_or(self.now_s, |(end_s, _)| *end_s);
                let end_s = start_s + model.position_s(self.head, offset) + model.transfer_s(offset, bytes);
                self.in_drive.push_back((end_s, transfer.receipt));
                self.head = offset + bytes;
                return transfer.payloads;
            }
            Some(Poll::WakeAt(wake_s)) => {
                assert!(wake_s > self.now_s && wake_s < self.now_s + 5.0, "{wake_s} at {}", self.now_s);
                wake_s.min(until_s)
            }
            Some(Poll::Idle) => {
                assert!(!self.scheduler.has_work(), "idle with work queued");
                until_s
            }
            None => until_s,
        };
        self.now_s = self.in_drive.front().map_or(wake_s, |(end_s, _)| end_s.min(wake_s));
        if let Some((_, receipt)) = self.in_drive.pop_front_if(|(end_s, _)| *end_s <= self.now_s) {
            self.scheduler.handle_completion(self.now_s, receipt);
        }
        Vec::new()
    }
}

fn random_class(random: &mut StdRng, now_s: f64) -> Class {
    match random.random_range(0..6) {
        0 => Class::Interactive,
        1 => Class::Probe,
        2 => Class::Bulk(Flow(random.random_range(0..3))),
        3 => Class::Background(Flow(random.random_range(0..2))),
        _ => Class::Continuous { deadline_s: now_s + random.random_range(-3.0..12.0) },
    }
}

fn serves_everything_once(policy: Policy, seed: u64) {
    let model = [DiskModel::hdd_7200, DiskModel::ssd, DiskModel::paper_zoned][seed as usize % 3]();
    let (size_bytes, mut workers, mut random) =
        (model.size_bytes(), Workers::new(model, policy), StdRng::seed_from_u64(seed));
    let (mut tickets, mut waiting, mut steps) = (Vec::new(), BTreeSet::new(), 0);
    let mut run_until = |workers: &mut Workers, waiting: &mut BTreeSet<u32>, until_s: f64| {
        while workers.now_s < until_s {
            workers
                .step(until_s)
                .iter()
                .for_each(|id| assert!(waiting.remove(id), "{policy}, seed {seed}: served twice"));
            steps += 1;
            assert!(steps < 5000, "{policy}, seed {seed}: a busy loop");
        }
    };
    for _ in 0..120 {
        let (class, mut offset) = (random_class(&mut random, workers.now_s), random.random_range(0..size_bytes));
        let operation =
            [Operation::Read, Operation::Read, Operation::Write, Operation::Flush][random.random_range(0..4)];
        for _ in 0..random.random_range(1..5) {
            let request = match operation {
                Operation::Flush => Request { operation, offset: 0, bytes: 0, class },
                _ => Request { operation, offset, bytes: random.random_range(1..=PIECE_BYTES / 2), class },
            };
            offset = request.end();
            waiting.insert(tickets.len() as u32);
            tickets.push(workers.scheduler.handle_request(request, tickets.len() as u32));
        }
        let recent = tickets[tickets.len().saturating_sub(random.random_range(1..20))];
        if random.random_bool(0.3) {
            workers.scheduler.promote(recent, random_class(&mut random, workers.now_s));
        } else if let Some(id) = random.random_bool(0.2).then(|| workers.scheduler.cancel(recent)).flatten() {
            assert!(waiting.remove(&id));
        }
        let until_s = workers.now_s + random.random_range(0.0..0.3f64).powi(2) * 3.0;
        run_until(&mut workers, &mut waiting, until_s);
    }
    run_until(&mut workers, &mut waiting, 300.0);
    assert!(waiting.is_empty() && !workers.scheduler.has_work(), "{policy}, seed {seed}: {waiting:?} never served");
}

#[test]
fn every_request_is_served_once_unless_cancelled_with_no_busy_loop() {
    assert_eq!(policies().count(), Kind::ALL.len() + WITH_OPTIONS.len());
    policies().for_each(|policy| (0..30).for_each(|seed| serves_everything_once(policy, seed)));
}

#[test]
fn an_endless_copy_starves_no_class() {
    let read = |offset, class| Request { operation: Operation::Read, offset, bytes: PIECE_BYTES, class };
    let others = [Class::Continuous { deadline_s: 5.0 }, Class::Interactive, Class::Probe, Class::Background(Flow(1))];
    let models = [DiskModel::hdd_7200(), DiskModel::paper_single_zone()];
    for (policy, model) in policies().flat_map(|policy| models.iter().map(move |model| (policy, model))) {
        let (mut workers, size_bytes) = (Workers::new(model.clone(), policy), model.size_bytes());
        let mut copy = (0..).map(|piece| read(size_bytes / 2 + piece * PIECE_BYTES, Class::Bulk(Flow(0))));
        copy.by_ref().take(8).for_each(|request| _ = workers.scheduler.handle_request(request, 0));
        let (mut others, mut served) = (Some(others), 0);
        while served < 8 {
            assert!(workers.now_s < 20.0, "{policy} served only {served}");
            for class in others.take_if(|_| workers.now_s > 0.5).into_iter().flatten() {
                [0, size_bytes / 8 * 7]
                    .into_iter()
                    .for_each(|offset| _ = workers.scheduler.handle_request(read(offset, class), 1));
            }
            for payload in workers.step(20.0) {
                served += payload;
                copy.by_ref().take(1 - payload as usize).for_each(|next| _ = workers.scheduler.handle_request(next, 0));
            }
        }
    }
}

#[test]
fn the_pieces_of_a_run_are_read_forwards_in_either_direction() {
    for policy in policies() {
        let mut workers = Workers::new(DiskModel::hdd_7200(), policy);
        let mut order = Vec::new();
        for (deadline_s, starts) in [(1.0, [9u64 << 40, 8 << 40]), (3.0, [7 << 40, 1 << 40])] {
            for (run, piece) in (0..2).flat_map(|run| (0..3).map(move |piece| (run, piece))) {
                let (offset, class) = (starts[run] + u64::from(piece) * PIECE_BYTES, Class::Continuous { deadline_s });
                let request = Request { operation: Operation::Read, offset, bytes: PIECE_BYTES, class };
                workers.scheduler.handle_request(request, piece);
            }
            while workers.scheduler.has_work() {
                order.extend(workers.step(10.0));
            }
        }
        // Subrounds share requests out by number, but keep their order.
        assert_eq!(order, [0, 1, 2].repeat(4), "{policy}");
    }
}

#[test]
fn choices_are_written_as_they_are_read() {
    assert!(policies().all(|policy| policy.to_string().parse() == Ok(policy)));
    assert_eq!(WITH_OPTIONS[1].parse::<Policy>().unwrap().to_string(), WITH_OPTIONS[1]);
    assert_eq!(" Mixed-SCAN ".parse(), Ok(Policy::from(Kind::MixedScan)));
    for ahead in [Ahead::Adaptive, Ahead::Delay(0), Ahead::Delay(8), Ahead::Immediate(0)] {
        assert_eq!(ahead.to_string().parse(), Ok(ahead));
    }
    assert!(["delay:9", "delay:", "none:1", "soon", ""].iter().all(|text| text.parse::<Ahead>().is_err()));
    for (text, cause) in [
        ("fifo", "use one of tact, disjoint-fcfs"),
        ("tact:limit=1", "it has none"),
        ("cscan:limit=1", "it has round, defer"),
        ("mixed-scan:subrounds=1.5", "whole number from 1 to 16"),
        ("edf:round=NaN", "number from 0.05 to 5"),
        ("prism:interactive=0.8", "less than 1"),
    ] {
        let message = text.parse::<Policy>().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
