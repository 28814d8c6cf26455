//! The default policy and admission.

use tactfs_qos::admission::{MAX_WINDOW_ROUNDS, Terms, p_error};
use tactfs_qos::policy::Kind;
use tactfs_sim::{Scenario, admitted_streams, most_streams, run};

use crate::setups::{self, MEASURED_STREAMS};

const GLITCH_RATE: f64 = 1e-3;

fn assert_no_policy_is_better(scenario: impl Fn(Kind) -> Scenario) {
    let (tact, carried) =
        (run(&scenario(Kind::Tact)).unwrap(), most_streams(&scenario(Kind::Tact), GLITCH_RATE).unwrap());
    assert_eq!(tact.glitches, 0);
    for kind in Kind::ALL.into_iter().filter(|&kind| kind != Kind::Tact) {
        let other = run(&scenario(kind)).unwrap();
        assert!(tact.mean_s <= other.mean_s && tact.p99_s <= other.p99_s, "{kind:?}: {other:?}, not {tact:?}");
        assert!(most_streams(&scenario(kind), GLITCH_RATE).unwrap() <= carried, "{kind:?} carries more than {carried}");
    }
}

#[test]
fn no_policy_is_better_on_the_old_disk() {
    assert_no_policy_is_better(|kind| Scenario { rounds: 600, ..setups::old_disk(kind, 7, 4.0) });
}

#[test]
fn no_policy_is_better_on_the_old_disk_with_many_small_requests() {
    assert_no_policy_is_better(|kind| Scenario { rounds: 400, ..setups::old_disk(kind, 3, 30.0) });
}

#[test]
fn no_policy_is_better_on_the_modern_disk() {
    assert_no_policy_is_better(|kind| Scenario { rounds: 100, ..setups::modern_disk(kind, 28, 10.0) });
}

#[test]
fn admission_keeps_its_promise() {
    for scenario in [setups::unlike_modern(), setups::unlike_old()] {
        let outcome =
            run(&Scenario { streams: admitted_streams(&scenario).unwrap(), rounds: 1200, ..scenario }).unwrap();
        let terms = Terms { window_rounds: MAX_WINDOW_ROUNDS, ..Terms::default() };
        assert!(p_error(outcome.glitch_rate(), &terms) <= terms.risk && outcome.broken_promises == 0.0, "{outcome:?}");
    }
}

/// Glitches come in rare spells, which a short run does not meet.
#[test]
#[ignore = "takes a minute"]
fn admission_gives_up_less_than_a_tenth() {
    for scenario in [setups::unlike_modern(), setups::unlike_old()] {
        let streams = (admitted_streams(&scenario).unwrap() as f64 / 0.9) as usize + 1;
        match run(&Scenario { streams, rounds: 24_000, ..scenario }) {
            Ok(outcome) => assert!(outcome.broken_promises > Terms::default().risk, "{streams}: {outcome:?}"),
            Err(error) => assert!(error.is_overload(), "{error}"),
        }
    }
}

#[test]
fn the_limit_measured_on_a_mount_is_predicted_within_a_tenth() {
    let predicted = most_streams(&setups::measured_mount(1), 0.0).unwrap();
    assert!(10 * predicted.abs_diff(MEASURED_STREAMS) <= MEASURED_STREAMS, "{predicted}");
}

#[test]
fn copiers_get_what_is_left_and_hurt_no_one() {
    let outcome = run(&Scenario { copiers: 2, rounds: 100, ..setups::modern_disk(Kind::Tact, 20, 10.0) }).unwrap();
    assert!(outcome.glitches == 0 && outcome.p99_s < Some(0.1), "{outcome:?}");
    assert!(outcome.utilisation > 0.99 && outcome.bulk_bytes_per_s > 30e6, "{outcome:?}");
}
