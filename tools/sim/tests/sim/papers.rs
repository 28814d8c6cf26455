//! The papers' own set-ups.

use tactfs_qos::admission::{Deadline, scan_edf_streams};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Ahead;
use tactfs_qos::policy::Kind;
use tactfs_qos::read_size::ReadSize;
use tactfs_qos::replica::Replica;
use tactfs_sim::{Arrivals, Scenario, SmallLoad, most_streams, run};

use crate::reference::{DISKS, POLICIES, TABLES, TOLERANCE};
use crate::setups::{self, CD_BYTES_PER_S, TRACK_BYTES, policy};

fn assert_near(ours: f64, (theirs, interval): (f64, f64), what: impl std::fmt::Debug) {
    assert!((ours - theirs).abs() <= TOLERANCE * theirs + interval, "{what:?}: {ours} is not {theirs} +- {interval}");
}

/// Nearer to saturation a mean takes the full 20,000 rounds to settle.
#[test]
fn round_policies_have_the_reference_means() {
    for table in &TABLES {
        for (&(rate, means), rounds) in table.means.iter().zip([6000, 3000]) {
            for (kind, mean) in POLICIES.into_iter().zip(means) {
                let arrivals = Arrivals::Poisson { per_s: rate / DISKS };
                let outcome = run(&setups::nerjes(kind, table.streams, arrivals, table.request_bytes, rounds)).unwrap();
                assert_near(outcome.mean_s.unwrap() * 1e3, mean.unwrap(), (kind, table.streams, rate));
                assert_eq!(outcome.glitches, 0);
            }
        }
    }
}

#[test]
fn round_policies_saturate_at_the_reference_rates_without_a_glitch() {
    for table in &TABLES {
        for (kind, per_s) in POLICIES.into_iter().zip(table.saturation_per_s) {
            let (arrivals, rounds) = (Arrivals::Saturated { outstanding: 500 }, 100 * table.streams as u64);
            let outcome = run(&setups::nerjes(kind, table.streams, arrivals, table.request_bytes, rounds)).unwrap();
            assert_near(outcome.small_per_s * DISKS, (per_s, 0.0), (kind, table.streams));
            assert_eq!(outcome.glitches, 0);
        }
    }
}

#[test]
fn subrounds_shorten_the_wait_and_static_limits_cap_what_is_served() {
    let with = |text, small| {
        let plain = setups::old_disk(Kind::Tact, 6, 0.0);
        run(&Scenario { policy: policy(text), small, rounds: 500, ..plain }).unwrap()
    };
    let light = SmallLoad::poisson(4.0, 50_000.0, 25_000.0);
    let [whole, thirds] = ["disjoint-scan", "disjoint-scan:subrounds=3"].map(|text| with(text, light));
    assert!(thirds.mean_s.unwrap() < 0.6 * whole.mean_s.unwrap() && thirds.glitches == 0, "{thirds:?} {whole:?}");

    let flood = SmallLoad { arrivals: Arrivals::Saturated { outstanding: 50 }, ..light };
    assert!((with("mixed-scan:limit=5", flood).small_per_s - 5.0).abs() < 0.05);
    assert!((with("gated-scan:subrounds=2:limit=3", flood).small_per_s - 6.0).abs() < 0.1);
    // Each takes about 20 ms, and the last may start just within the limit.
    assert!((5.0..6.5).contains(&with("disjoint-fcfs:share=0.1", flood).small_per_s));
    assert!(with("scan-edf", flood).glitches > 0 && with("scan-edf:limit=10", flood).glitches == 0);
}

#[test]
fn prism_keeps_streams_on_time_and_shares_the_rest_as_told() {
    let with = |text| {
        let small = SmallLoad { arrivals: Arrivals::Saturated { outstanding: 8 }, ..SmallLoad::default() };
        let plain = setups::modern_disk(Kind::Prism, 12, 0.0);
        run(&Scenario { policy: policy(text), small, copiers: 1, rounds: 100, ..plain }).unwrap()
    };
    let [prompt, patient] = ["prism:interactive=0.5:aperiodic=0.1", "prism:interactive=0.1:aperiodic=0.5"].map(with);
    assert_eq!((prompt.glitches, patient.glitches), (0, 0));
    assert!(prompt.small_per_s > 3.0 * patient.small_per_s, "{prompt:?} {patient:?}");
    assert!(patient.bulk_bytes_per_s > 3.0 * prompt.bulk_bytes_per_s && prompt.bulk_bytes_per_s > 0.0);
}

#[test]
fn scan_edf_carries_nearly_as_many_as_cscan_and_answers_soonest() {
    let scenario = |kind, defer| Scenario { rounds: 300, ..setups::reddy(kind, 2, defer, 12) };
    let most = |kind, defer| most_streams(&scenario(kind, defer), 0.0).unwrap();
    let [edf, scan_edf, cscan] = [Kind::Edf, Kind::ScanEdf, Kind::Cscan].map(|kind| most(kind, 1));
    assert!(edf < scan_edf && (scan_edf..=scan_edf + 2).contains(&cscan), "{edf} {scan_edf} {cscan}");
    assert!(most(Kind::ScanEdf, 0) + 3 <= scan_edf);

    let mean_s = |kind| run(&scenario(kind, 1)).unwrap().mean_s.unwrap();
    assert!(mean_s(Kind::ScanEdf) < mean_s(Kind::Edf) && 2.0 * mean_s(Kind::Edf) < mean_s(Kind::Cscan));
}

#[test]
fn scan_edf_is_within_one_stream_of_its_analysis() {
    for tracks in [1, 2, 5, 15] {
        let scenario =
            Scenario { small: SmallLoad::default(), rounds: 300, ..setups::reddy(Kind::ScanEdf, tracks, 1, 0) };
        let bytes = u64::from(tracks) * TRACK_BYTES as u64;
        let analysed = scan_edf_streams(&DiskModel::reddy(), bytes, CD_BYTES_PER_S, Deadline::TwoPeriods) as usize;
        let simulated = most_streams(&scenario, 0.0).unwrap();
        assert!((analysed..=analysed + 1).contains(&simulated), "{tracks} tracks: {simulated} and {analysed}");
    }
}

#[test]
fn below_saturation_look_ahead_saves_glitches_and_delay_the_most() {
    let glitches = |ahead| run(&Scenario { rounds: 500, ..setups::pang(1, ahead, 23) }).unwrap().glitches;
    let [none, immediate, delay] = [Ahead::Delay(0), Ahead::Immediate(4), Ahead::Delay(4)].map(glitches);
    assert!(delay <= immediate && immediate < none, "{none} {immediate} {delay}");
}

#[test]
fn declustering_scales_to_thirty_disks_and_replicas_even_out_clustering() {
    let rate = |streams: usize, stripe, replica| {
        let scenario = Scenario { stripe, replica, rounds: 100, ..setups::pang(30, Ahead::Delay(4), 30 * streams) };
        run(&scenario).unwrap().glitch_rate()
    };
    assert!(rate(22, Some(5), None) < 1e-3);
    let clustered = rate(22, None, None);
    assert!(clustered > 0.01);
    assert!(Replica::ALL.into_iter().all(|replica| rate(22, None, Some(replica)) < clustered / 2.0));
}

#[test]
fn read_sizes_double_what_small_requests_get_of_a_discounted_server() {
    let outcome = |read_size| run(&setups::to_hamidzadeh(read_size, 0.6, 600).unwrap()).unwrap();
    let outcomes = ReadSize::ALL.map(outcome);
    assert!(outcomes.iter().all(|outcome| outcome.glitch_rate() < 1e-3));
    let [nom, max, zrot, opt] = outcomes.map(|outcome| outcome.small_bytes_per_s);
    assert!(max > 1.5 * nom && zrot > 1.2 * max && opt > 0.99 * zrot && opt > 2.0 * nom, "{nom} {max} {zrot} {opt}");

    let streams = |discount| setups::to_hamidzadeh(ReadSize::Opt, discount, 1).unwrap().streams;
    assert!(streams(0.6) < streams(0.3) && streams(0.3) < streams(0.0));
}

/// A zero-rotation size repeats the one that the next stream read a round before, give or take whole tracks. If there is
/// no slack for another track, every stream comes to read just what it plays, and slack never returns.
#[test]
fn zrot_keeps_up_with_opt_on_a_lightly_loaded_server() {
    let per_s = |read_size| {
        let plain = setups::to_hamidzadeh(read_size, 0.0, 200).unwrap();
        let small = SmallLoad { arrivals: plain.small.arrivals, ..SmallLoad::default() };
        run(&Scenario { streams: 20, title_s: 1200, small, ..plain }).unwrap().small_per_s
    };
    let [zrot, opt] = [ReadSize::Zrot, ReadSize::Opt].map(per_s);
    assert!(zrot > 0.9 * opt, "{zrot} {opt}");
}

#[test]
fn without_the_angle_zrot_and_opt_are_max() {
    for kind in [Kind::Cscan, Kind::Tact] {
        let scenario =
            |read_size| Scenario { read_size: Some(read_size), rounds: 100, ..setups::old_disk(kind, 4, 5.0) };
        for read_size in [ReadSize::Zrot, ReadSize::Opt] {
            assert_eq!(scenario(read_size).read_size_in_effect(), Some(ReadSize::Max));
            assert_eq!(run(&scenario(read_size)), run(&scenario(ReadSize::Max)));
        }
        assert_ne!(run(&scenario(ReadSize::Nom)), run(&scenario(ReadSize::Max)));
    }
}
