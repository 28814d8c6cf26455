//! The response-time model against an independent implementation of Nerjes, Muth and Weikum's equations 9 to 32, against
//! their printed tables, and against a direct simulation of what it assumes.
//!
//! For the tails, the reference solves the Markov chain to 120 digits. Plain elimination in doubles leaves noise of
//! 1e-17 in the longest queues, which the Chernoff bound magnifies: by up to 12% at 7 requests a second.

use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, Exp, Gamma, Normal};
use tactfs_qos::admission::Demand;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::response::{Load, Refusal, Response};

fn load(limit: usize, streams: usize, requests_per_s: f64) -> Load {
    Load {
        streams,
        fragment: Demand::independent(600_000.0, 200_000.0),
        requests_per_s,
        request_mean_bytes: 200_000.0,
        request_deviation_bytes: 50_000.0,
        requests_per_round: limit,
        queue_places: 3 * limit,
    }
}

#[track_caller]
fn assert_within(tolerance: f64, actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= tolerance * expected, "{actual:e} is not {expected:e}");
}

#[test]
fn tables_3_to_5_have_the_reference_values() {
    // Limit, streams, rate; mean, second moment, bound on 1.8 s and blocking; the paper's mean and second moment.
    let rows = [
        (8, 8, 4.0, 0.89406, 0.93793, 3.1208e-02, 3.57e-11, 0.8857, 0.9225),
        (8, 8, 5.0, 0.92982, 1.01405, 8.5461e-02, 2.83e-08, 0.9196, 0.9957),
        (8, 8, 6.0, 1.00595, 1.19264, 2.4191e-01, 8.09e-06, 0.9950, 1.1715),
        (8, 8, 7.0, 1.23119, 1.83351, 6.5694e-01, 9.15e-04, 1.2212, 1.8071),
        (15, 5, 7.0, 0.82113, 0.79464, 1.3478e-03, 0.0, 0.8135, 0.7828),
        (15, 5, 8.0, 0.83668, 0.82384, 3.5051e-03, 0.0, 0.8297, 0.8124),
        (15, 5, 9.0, 0.85391, 0.85681, 8.4532e-03, 0.0, 0.8477, 0.8460),
        (15, 5, 10.0, 0.87467, 0.89743, 1.9632e-02, 2.10e-12, 0.8692, 0.8874),
        (15, 5, 11.0, 0.90265, 0.95405, 4.5501e-02, 5.26e-10, 0.8980, 0.9446),
        (15, 5, 12.0, 0.94631, 1.04757, 1.0906e-01, 8.81e-08, 0.9423, 1.0384),
        (15, 5, 13.0, 1.03062, 1.24808, 2.7610e-01, 9.84e-06, 1.0267, 1.2381),
        (15, 5, 14.0, 1.25926, 1.90522, 6.8091e-01, 6.47e-04, 1.2573, 1.8943),
    ];
    let model = DiskModel::paper_single_zone();
    for (limit, streams, rate, mean_s, square_s2, tail, blocking, printed_mean_s, printed_square_s2) in rows {
        let response = Response::new(&model, &load(limit, streams, rate)).unwrap();
        assert_within(1e-4, response.mean_s(), mean_s);
        assert_within(1e-4, response.second_moment_s2(), square_s2);
        assert_within(1e-3, response.tail_bound(1.8), tail);
        // The reference subtracts from 1, which leaves it about 14 digits.
        assert!((response.blocking() - blocking).abs() <= 0.005 * blocking + 2e-14, "{:e}", response.blocking());
        assert_within(0.015, response.mean_s(), printed_mean_s);
        assert_within(0.03, response.second_moment_s2(), printed_square_s2);
        assert_within(1e-4, response.quantile_bound_s(response.tail_bound(1.8)), 1.8);
    }
}

#[test]
fn empty_rounds_are_not_counted_as_full() {
    // The formula as printed gives 0.9072.
    assert_within(1e-4, Response::new(&DiskModel::paper_single_zone(), &load(8, 8, 1.0)).unwrap().mean_s(), 0.8423);
}

#[test]
fn a_longer_queue_matters_near_saturation() {
    let model = DiskModel::paper_single_zone();
    let long = |rate| Response::new(&model, &Load { queue_places: 300, ..load(15, 5, rate) }).unwrap();
    assert_within(5e-4, long(14.0).mean_s(), 1.281);
    assert_within(1e-3, long(14.0).tail_bound(1.8), 0.7596);
    assert_within(1e-3, long(13.0).tail_bound(1.8), 0.28927);
}

/// The response times of gated rounds, each one sweep from the edge.
fn simulate(model: &DiskModel, load: &Load, rounds: u32) -> Vec<f64> {
    let mut random = StdRng::seed_from_u64(2);
    let gaps = Exp::new(load.requests_per_s).expect("a rate");
    let fragments = Gamma::new(9.0, 600_000.0 / 9.0).expect("a shape");
    let requests = Normal::new(load.request_mean_bytes, load.request_deviation_bytes).expect("a deviation");
    let (mut next_arrival_s, mut responses_s) = (0.0, Vec::new());
    for start_s in (0..rounds).map(f64::from) {
        let mut arrivals_s = vec![None; load.streams];
        while next_arrival_s < start_s && arrivals_s.len() < load.streams + load.requests_per_round {
            arrivals_s.push(Some(next_arrival_s));
            next_arrival_s += gaps.sample(&mut random);
        }
        let mut sweep: Vec<(f64, Option<f64>)> = arrivals_s.into_iter().map(|each| (random.random(), each)).collect();
        sweep.sort_by(|left, right| left.0.total_cmp(&right.0));
        let (mut now_s, mut arm) = (start_s, 0.0);
        for (place, arrival_s) in sweep {
            let bytes = if arrival_s.is_some() { requests.sample(&mut random) } else { fragments.sample(&mut random) };
            // The model draws a request's zone apart from its place in the sweep.
            let transfer_s = model.transfer_s(random.random_range(0..model.size_bytes()), bytes as u64);
            now_s += model.overhead_s() + model.seek_s(place - arm) + transfer_s;
            now_s += random.random::<f64>() * model.rotation_s();
            arm = place;
            responses_s.extend(arrival_s.map(|arrival_s| now_s - arrival_s));
        }
    }
    responses_s
}

#[test]
fn zoned_disks_agree_with_a_simulation() {
    for (model, load) in [(DiskModel::paper_zoned(), load(15, 5, 10.0)), (DiskModel::hdd_5400(), load(40, 20, 30.0))] {
        let (response, times_s) = (Response::new(&model, &load).unwrap(), simulate(&model, &load, 20_000));
        let mean = |of_time: fn(f64) -> f64| times_s.iter().copied().map(of_time).sum::<f64>() / times_s.len() as f64;
        assert_within(0.004, response.mean_s(), mean(|time_s| time_s));
        assert_within(0.008, response.second_moment_s2(), mean(|time_s| time_s * time_s));
        assert!(mean(|time_s| f64::from(time_s > 1.8)) < response.tail_bound(1.8) && response.tail_bound(1.8) < 0.1);
    }
}

#[test]
fn unstable_loads_are_refused() {
    let model = DiskModel::paper_single_zone();
    let refusal = |load: Load| Response::new(&model, &load).err();
    assert!(matches!(refusal(load(15, 5, 15.0)), Some(Refusal::TooManyArrivals { .. })));
    assert!(matches!(refusal(load(15, 12, 10.0)), Some(Refusal::Overloaded { .. })));
    for bad in [load(0, 5, 1.0), load(251, 5, 1.0), load(15, 1001, 1.0), load(15, 5, f64::NAN), load(15, 5, 0.0)] {
        assert!(matches!(refusal(bad), Some(Refusal::OutOfRange(_))));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: prop::test_runner::RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_answer_is_a_number_and_consistent(
        model in prop::sample::select(vec![DiskModel::paper_zoned(), DiskModel::reddy(), DiskModel::ssd()]),
        (limit, streams, filling) in (1..30_usize, 0..6_usize, 1e-5..1.0_f64),
        sizes in prop::array::uniform4(prop::sample::select(vec![0.0, 1.0, 4096.0, 2e5, 1e9])),
    ) {
        let load = Load {
            fragment: Demand::independent(sizes[0], sizes[1].min(100.0 * sizes[0])),
            request_mean_bytes: sizes[2],
            request_deviation_bytes: sizes[3].min(sizes[2]),
            ..load(limit, streams, filling * limit as f64)
        };
        let Ok(response) = Response::new(&model, &load) else { return Ok(()) };
        let mean_s = response.mean_s();
        prop_assert!(mean_s > 0.4 && response.second_moment_s2() >= mean_s * mean_s);
        prop_assert!(response.tail_bound(0.99 * mean_s) > 1.0 - 1e-6);
        prop_assert!((mean_s..1e6).contains(&response.quantile_bound_s(0.01)));
        for chance in [response.blocking(), response.utilisation(), response.overrun_bound(), response.tail_bound(3.0)] {
            prop_assert!((0.0..=1.0).contains(&chance));
        }
    }
}
