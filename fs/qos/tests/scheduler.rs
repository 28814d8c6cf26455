//! The scheduler on simulated time, with a disk that takes what its model says.

use std::collections::{BTreeMap, HashMap};

use rand::prelude::*;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::{Class, Flow, Operation, PIECE_BYTES, Request};
use tactfs_qos::scheduler::{Poll, Scheduler};

const SIZE: u64 = 1 << 40;
const DURATION_S: f64 = 60.0;
const WINDOW_PIECES: u64 = (6 << 20) / PIECE_BYTES;

#[derive(Clone, Copy, Default)]
struct Load {
    /// Each reads 6 MiB every 4 s, asked for 2 s ahead.
    streams: u64,
    small_per_s: f64,
    /// Each always has a request outstanding.
    probers: u64,
    /// Flows that always have more queued; the odd ones write.
    copies: u64,
    background: bool,
    true_slowdown: Option<f64>,
}

#[derive(Default)]
struct Outcome {
    late: u32,
    small_waits_s: Vec<f64>,
    busy_s: HashMap<&'static str, f64>,
    flow_s: HashMap<u64, f64>,
    slowdown: f64,
}

impl Outcome {
    fn small_p99_s(&mut self) -> f64 {
        self.small_waits_s.sort_by(f64::total_cmp);
        self.small_waits_s[self.small_waits_s.len() * 99 / 100]
    }
}

fn read(offset: u64, bytes: u64, class: Class) -> Request {
    Request { operation: Operation::Read, offset, bytes, class }
}

fn simulate(load: Load) -> Outcome {
    let seeks: Vec<f64> = (0..16).map(|point| 0.001 + 0.014 * f64::from(point) / 15.0).collect();
    let model = DiskModel::measured(SIZE, 0.00833, 1e-4, &seeks, &[2e8]);
    let (mut scheduler, mut random) = (Scheduler::new(model.clone()), StdRng::seed_from_u64(1));
    let mut arrivals = BTreeMap::new();
    let mut arrive = |at_s: f64, request: Request| arrivals.insert(((at_s * 1e6) as u64, arrivals.len()), request);
    for (stream, window) in (0..load.streams).flat_map(|stream| (0..15).map(move |window| (stream, window))) {
        // Evenly spaced arrivals would fall in step with the copies' turns, as no real ones do.
        let at_s = 4.0 * (window as f64 + (stream as f64 + random.random::<f64>()) / load.streams as f64);
        for piece in 0..WINDOW_PIECES {
            let offset =
                stream * 7919 % load.streams * (SIZE / load.streams) + (WINDOW_PIECES * window + piece) * PIECE_BYTES;
            arrive(at_s, read(offset, PIECE_BYTES, Class::Continuous { deadline_s: at_s + 2.0 }));
        }
    }
    for _ in 0..(load.small_per_s * DURATION_S) as u32 {
        arrive(random.random_range(0.0..DURATION_S), read(random.random_range(0..SIZE), 50_000, Class::Interactive));
    }
    (0..load.probers).for_each(|_| _ = arrive(0.0, read(random.random_range(0..SIZE), 16_384, Class::Probe)));
    let flows = (0..load.copies).map(|flow| (flow, Class::Bulk(Flow(flow))));
    for (flow, class) in flows.chain(load.background.then_some((8, Class::Background(Flow(8))))) {
        let operation = if flow % 2 == 1 { Operation::Write } else { Operation::Read };
        (0..64).for_each(|piece| {
            _ = arrive(0.0, Request { operation, ..read(flow * SIZE / 9 + piece * PIECE_BYTES, PIECE_BYTES, class) })
        });
    }

    let (mut now_s, mut head, mut outcome) = (0.0, 0, Outcome::default());
    while now_s < DURATION_S {
        while let Some(entry) = arrivals.first_entry().filter(|entry| entry.key().0 as f64 <= now_s * 1e6) {
            let ((at_us, _), request) = entry.remove_entry();
            scheduler.handle_request(request, at_us as f64 / 1e6);
        }
        let transfer = match scheduler.poll(now_s) {
            Poll::Serve(transfer) => transfer,
            Poll::WakeAt(_) | Poll::Idle => {
                now_s += 0.001;
                continue;
            }
        };
        let request = transfer.request;
        let cost_s = model.position_s(head, request.offset) + model.transfer_s(request.offset, request.bytes);
        let cost_s = cost_s * load.true_slowdown.unwrap_or(1.0);
        (now_s, head) = (now_s + cost_s, request.end());
        scheduler.handle_completion(now_s, transfer.receipt);
        let name = match request.class {
            Class::Continuous { deadline_s } => {
                outcome.late += u32::from(now_s > deadline_s);
                "streams"
            }
            Class::Interactive => {
                outcome.small_waits_s.push(now_s - transfer.payloads[0]);
                "small"
            }
            Class::Probe => {
                scheduler.handle_request(Request { offset: random.random_range(0..SIZE), ..request }, now_s);
                "probes"
            }
            Class::Bulk(flow) | Class::Background(flow) => {
                scheduler.handle_request(Request { offset: request.offset + 64 * PIECE_BYTES, ..request }, now_s);
                *outcome.flow_s.entry(flow.0).or_default() += cost_s;
                if matches!(request.class, Class::Bulk(_)) { "bulk" } else { "background" }
            }
        };
        *outcome.busy_s.entry(name).or_default() += cost_s;
    }
    Outcome { slowdown: scheduler.slowdown(), ..outcome }
}

#[test]
fn with_everything_at_once_streams_are_on_time_small_reads_quick_and_nothing_starves() {
    let load = Load { streams: 30, small_per_s: 8.0, probers: 32, copies: 4, background: true, ..Load::default() };
    let mut outcome = simulate(load);
    assert_eq!(outcome.late, 0);
    assert!(outcome.small_p99_s() < 0.1, "{}", outcome.small_p99_s());
    assert!(outcome.busy_s["probes"] > 0.1 * DURATION_S && outcome.busy_s["bulk"] > 0.1 * DURATION_S);
    assert!((0.01..0.04).contains(&(outcome.busy_s["background"] / DURATION_S)));
}

#[test]
fn copies_get_all_that_is_left_and_share_it_evenly() {
    let outcome = simulate(Load { streams: 30, copies: 4, ..Load::default() });
    assert!(outcome.late == 0 && outcome.busy_s.values().sum::<f64>() > 0.98 * DURATION_S);
    assert!(outcome.flow_s.values().all(|flow_s| (4.0 * flow_s / outcome.busy_s["bulk"] - 1.0).abs() < 0.1));
}

#[test]
fn a_flood_of_small_reads_makes_no_stream_late() {
    let outcome = simulate(Load { streams: 80, small_per_s: 100.0, probers: 32, ..Load::default() });
    assert!(outcome.late == 0 && outcome.busy_s["small"] > 0.08 * DURATION_S);
}

#[test]
fn small_reads_keep_their_share_of_an_overloaded_disk() {
    let mut outcome = simulate(Load { streams: 150, small_per_s: 3.0, ..Load::default() });
    assert!(outcome.late > 0 && outcome.small_p99_s() < 0.5);
}

#[test]
fn estimates_follow_a_disk_that_has_slowed_down() {
    let outcome = simulate(Load { streams: 20, copies: 1, true_slowdown: Some(3.0), ..Load::default() });
    assert!((outcome.slowdown - 3.0).abs() < 0.1 && outcome.late == 0);
}

/// Forty small reads, in pairs. Returns the detours made for them, and the longest wait.
fn pairs_on_a_busy_disk(hurried: bool) -> (u64, f64) {
    let model = DiskModel::hdd_7200();
    let (mut scheduler, size) = (Scheduler::new(model.clone()), model.size_bytes());
    let (mut now_s, mut head, mut pieces) = (0.0, 0, 0);
    let mut arrivals_s = (5..25).flat_map(|second| [0.0, 0.06].map(|apart_s| f64::from(second) + apart_s)).peekable();
    let (mut served, mut detours, mut longest_s) = (0, 0, 0f64);
    let mut ask_for_stream = |scheduler: &mut Scheduler<f64>, now_s: f64| {
        pieces += 1;
        let class = Class::Continuous { deadline_s: now_s + 0.5 };
        scheduler.handle_request(read(pieces % 16 * size / 200, PIECE_BYTES, class), now_s);
    };
    (0..4).for_each(|_| ask_for_stream(&mut scheduler, now_s));
    while now_s < 25.0 {
        if arrivals_s.next_if(|&arrival_s| arrival_s <= now_s).is_some() {
            scheduler.handle_request(read(size / 2 + served * 100_000, 50_000, Class::Interactive), now_s);
            if hurried {
                scheduler.hurry();
            }
        }
        let Poll::Serve(transfer) = scheduler.poll(now_s) else { panic!("a disk with work is idle") };
        let Request { offset, bytes, class, .. } = transfer.request;
        now_s += model.position_s(head, offset) + model.transfer_s(offset, bytes);
        if class == Class::Interactive {
            (served, detours) = (served + 1, detours + u64::from(head < size / 4));
            longest_s = longest_s.max(now_s - transfer.payloads[0]);
        } else {
            ask_for_stream(&mut scheduler, now_s);
        }
        head = offset + bytes;
        scheduler.handle_completion(now_s, transfer.receipt);
    }
    assert_eq!(served, 40);
    (detours, longest_s)
}

#[test]
fn on_a_busy_disk_small_reads_share_their_detours_unless_hurried() {
    let [patient, hurried] = [false, true].map(pairs_on_a_busy_disk);
    assert!(patient.0 == 20 && patient.1 < 0.2 && hurried.0 == 40 && hurried.1 < 0.05, "{patient:?} {hurried:?}");
}

#[test]
fn a_far_read_is_not_left_to_firmware_that_always_prefers_a_near_one() {
    let (model, mut now_s) = (DiskModel::hdd_7200(), 0.0);
    let mut scheduler = Scheduler::new(model.clone());
    scheduler.handle_request(read(model.size_bytes() - 4096, 4096, Class::Continuous { deadline_s: 0.5 }), ());
    (0..5000).for_each(|piece| {
        _ = scheduler.handle_request(read(piece * PIECE_BYTES, PIECE_BYTES, Class::Bulk(Flow(1))), ())
    });
    let Poll::Serve(far) = scheduler.poll(now_s) else { panic!("nothing is served") };
    // The drive turns to it only when it has had nothing else to do for a while.
    let mut busy_until_s = 0.02;
    while now_s < busy_until_s + 0.02 && now_s < 5.0 {
        now_s += 0.003;
        if let Poll::Serve(near) = scheduler.poll(now_s) {
            scheduler.handle_completion(now_s, near.receipt);
            busy_until_s = now_s;
        }
    }
    assert!(far.request.bytes == 4096 && now_s < 0.1, "{now_s}");
    assert!(matches!(scheduler.poll(now_s + 0.3), Poll::Serve(_)), "a request that hangs holds up the rest for good");
}

/// How many transfers the drive has at once, after it has served 100 of many probes that came behind `other`.
fn depth_beside(other: Option<Class>, service_s: f64) -> usize {
    let (mut scheduler, mut in_drive) = (Scheduler::new(DiskModel::hdd_7200()).with_reordering(), Vec::new());
    other.inspect(|&class| _ = scheduler.handle_request(read(0, 4096, class), ()));
    (1..1000).for_each(|step| _ = scheduler.handle_request(read(step << 24, 16 << 10, Class::Probe), ()));
    for step in 0..100 {
        let now_s = f64::from(step) * service_s;
        (!in_drive.is_empty()).then(|| scheduler.handle_completion(now_s, in_drive.remove(0)));
        while let Poll::Serve(transfer) = scheduler.poll(now_s) {
            in_drive.push(transfer.receipt);
        }
    }
    in_drive.len()
}

#[test]
fn the_drive_reorders_probes_only_while_nothing_else_is_wanted_and_no_more_than_it_drains_quickly() {
    assert!((28..=32).contains(&depth_beside(None, 0.003)));
    assert!((8..=11).contains(&depth_beside(None, 0.01)));
    assert!(depth_beside(Some(Class::Interactive), 0.01) <= 2);
}

/// How many writes, `step` apart, a drive with a large cache has been given 50 ms after a small `other`.
fn writes_given(other: Option<Operation>, step: u64) -> usize {
    let (mut scheduler, mut given) = (Scheduler::new(DiskModel::hdd_7200()).with_reordering(), 0);
    let small = |operation| Request { operation, ..read(0, 4096, Class::Interactive) };
    other.inspect(|&operation| _ = scheduler.handle_request(small(operation), ()));
    for offset in (1..1000).map(|number| number * step) {
        let request = Request { operation: Operation::Write, ..read(offset, PIECE_BYTES, Class::Bulk(Flow(1))) };
        scheduler.handle_request(request, ());
    }
    for now_s in (0..50).map(|ms| f64::from(ms) / 1e3) {
        while let Poll::Serve(transfer) = scheduler.poll(now_s) {
            given += usize::from(transfer.request.operation == Operation::Write);
            scheduler.handle_completion(now_s, transfer.receipt);
        }
    }
    given
}

#[test]
fn the_drives_cache_collects_only_scattered_writes_that_have_the_disk_to_themselves() {
    let apart = 16 * PIECE_BYTES;
    let [alone, beside_files, beside_syncs] =
        [None, Some(Operation::Read), Some(Operation::Write)].map(|other| writes_given(other, apart));
    assert!((35..50).contains(&alone) && beside_files.max(beside_syncs) < 12, "{alone} {beside_files} {beside_syncs}");
    assert!(writes_given(None, PIECE_BYTES) < 28);
}
