//! Whatever it is given, the simulator ends, with finite figures or a reason.

use rand::prelude::*;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Ahead;
use tactfs_qos::policy::Kind;
use tactfs_qos::read_size::ReadSize;
use tactfs_qos::replica::Replica;
use tactfs_sim::{Arrivals, Error, Media, Scenario, SmallLoad, most_streams, run};

use crate::setups::{old_disk, policy, to_hamidzadeh};

#[test]
fn a_seed_replays_a_run() {
    let scenario = |seed| Scenario { seed, rounds: 100, ..old_disk(Kind::Tact, 5, 10.0) };
    assert_eq!(run(&scenario(1)), run(&scenario(1)));
    assert_ne!(run(&scenario(1)), run(&scenario(2)));
}

/// Pollaczek and Khinchine give the mean for a disk that only has to transfer.
#[test]
fn small_requests_alone_queue_as_theory_says() {
    let disk = DiskModel::measured(1 << 40, 0.0, 0.0, &[], &[1e6]);
    let small = SmallLoad::poisson(50.0, 10_000.0, 0.0);
    let outcome = run(&Scenario { disks: vec![disk; 4], small, rounds: 300, ..old_disk(Kind::Edf, 0, 0.0) }).unwrap();
    assert!((outcome.mean_s.unwrap() / 0.015 - 1.0).abs() < 0.02 && (outcome.utilisation - 0.5).abs() < 0.01);
}

#[test]
fn bad_scenarios_are_refused_with_their_cause() {
    let plain = || old_disk(Kind::MixedScan, 7, 5.0);
    let cases = [
        (Scenario { disks: Vec::new(), ..plain() }, "number of disks"),
        (Scenario { streams: usize::MAX, ..plain() }, "number of streams"),
        (Scenario { rounds: 0, ..plain() }, "number of rounds"),
        (Scenario { media: Vec::new(), ..plain() }, "kinds of media"),
        (Scenario { media: vec![Media::independent(f64::NAN, 1.0)], ..plain() }, "mean bytes of a fragment"),
        (Scenario { media: vec![Media::Recorded([].into())], ..plain() }, "mean bytes of a fragment"),
        (Scenario { small: SmallLoad::poisson(-1.0, 1.0, 1.0), ..plain() }, "rate of small requests"),
        (Scenario { stripe: Some(0), ..plain() }, "stripe"),
        (Scenario { replica: Some(Replica::Sticky), ..plain() }, "two disks"),
        (Scenario { memory_bytes: 1 << 20, ..plain() }, "memory"),
        (Scenario { streams: 12, ..plain() }, "streams need at least 104%"),
        (old_disk(Kind::DisjointFcfs, 7, 22.0), "small requests were waiting"),
        (Scenario { disks: vec![DiskModel::ssd(); 500], rounds: 10_000_000, ..plain() }, "too long"),
    ];
    for (scenario, cause) in cases {
        let message = run(&scenario).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert!(matches!(most_streams(&plain(), f64::NAN), Err(Error::Range { .. })));
}

#[test]
fn a_lone_stream_with_endless_memory_is_on_time() {
    let scenario = Scenario { streams: 1, memory_bytes: u64::MAX, ..to_hamidzadeh(ReadSize::Max, 0.0, 10).unwrap() };
    assert_eq!(run(&scenario).unwrap().glitches, 0);
}

fn random_scenario(random: &mut StdRng) -> Scenario {
    fn pick<T: Clone>(random: &mut StdRng, choices: &[T]) -> T {
        choices.choose(random).unwrap().clone()
    }
    let instant = DiskModel::measured(10_000_000, 0.0, 0.0, &[], &[1e9]);
    let models = [DiskModel::paper_zoned(), DiskModel::reddy(), DiskModel::to_hamidzadeh(), DiskModel::ssd(), instant];
    let media = [
        Media::independent(1.0, 10.0),
        Media::independent(2e5, 2e6),
        Media::Modelled { mean_bytes: 3e6, sd_bytes: 1e6, scene_s: 30.0 },
        Media::Recorded([0, 0, 5_000_000, 7].into()),
    ];
    let options =
        ["mixed-scan:subrounds=16:round=0.05", "gated-scan:round=5:limit=1", "prism:defer=8", "edf:share=0.01"];
    let policies: Vec<_> = Kind::ALL.map(Into::into).into_iter().chain(options.map(policy)).collect();
    let arrivals = [0.0, 3.0, 25.0].map(|per_s| Arrivals::Poisson { per_s });
    Scenario {
        disks: (0..pick(random, &[1, 2, 3, 30])).map(|_| pick(random, &models)).collect(),
        streams: pick(random, &[0, 1, 2, 9]),
        media: vec![pick(random, &media), pick(random, &media)],
        title_s: pick(random, &[1, 3, 1200]),
        small: SmallLoad { arrivals: pick(random, &arrivals), mean_bytes: pick(random, &[1.0, 5e4]), sd_bytes: 5e4 },
        copiers: pick(random, &[0, 0, 0, 1]),
        policy: pick(random, &policies),
        ahead: pick(random, &[None, None, Some(Ahead::Adaptive), Some(Ahead::Immediate(8)), Some(Ahead::Delay(8))]),
        read_size: pick(random, &[None, Some(ReadSize::Nom), Some(ReadSize::Opt)]),
        buffer_discount: pick(random, &[0.0, 0.9]),
        stripe: pick(random, &[None, Some(1), Some(4)]),
        replica: pick(random, &[None, None, Some(Replica::Backlog), Some(Replica::Sticky)]),
        memory_bytes: pick(random, &[1 << 26, u64::MAX]),
        rounds: pick(random, &[1, 12]),
        seed: random.random(),
    }
}

#[test]
fn any_mix_of_settings_gives_finite_figures() {
    let mut random = StdRng::seed_from_u64(1);
    let scenarios = (0..500).map(|_| random_scenario(&mut random)).filter(|scenario| scenario.work() < 2e4);
    let outcomes: Vec<_> = scenarios.filter_map(|scenario| Some((run(&scenario).ok()?, scenario))).collect();
    assert!(outcomes.len() > 250);
    for (outcome, scenario) in outcomes {
        let figures = [outcome.mean_s, outcome.p99_s, Some(outcome.small_per_s), Some(outcome.bulk_bytes_per_s)];
        assert!(figures.into_iter().flatten().all(|figure| figure.is_finite() && figure >= 0.0), "{scenario:?}");
        assert!((0.0..=1.0 + 1e-9).contains(&outcome.utilisation), "{outcome:?} {scenario:?}");
    }
}
