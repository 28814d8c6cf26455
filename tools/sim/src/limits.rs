//! How many streams a scenario's disks carry: by admission's test, and by trying. `Scenario::streams` is ignored.

use tactfs_qos::admission::{self, Demand, most_that_fit};

use crate::check::MAX_STREAMS;
use crate::error::Error;
use crate::media::Media;
use crate::run::run_until;
use crate::scenario::{Scenario, Server};

/// The most for which a run would not be refused as an overload.
fn most_conceivable(scenario: &Scenario) -> Result<usize, Error> {
    let with = |streams| Scenario { streams, ..scenario.clone() };
    with(0).check_values().and_then(|()| with(0).check_load())?;
    Ok(most_that_fit(MAX_STREAMS, |streams| with(streams).check_load().is_ok()))
}

/// The most streams with which at most the part `glitch_rate` of fragments is late, and small requests keep up. It takes
/// a run for each halving of the range, of which those that fail end early.
pub fn most_streams(scenario: &Scenario, glitch_rate: f64) -> Result<usize, Error> {
    if !(0.0..1.0).contains(&glitch_rate) {
        return Err(Error::Range { what: "the glitch rate", least: 0.0, most: 1.0 });
    }
    let (mut carried, mut failed) = (0, most_conceivable(scenario)? + 1);
    while failed - carried > 1 {
        let streams = carried.midpoint(failed);
        let allowed = (glitch_rate * streams as f64 * scenario.rounds as f64 / scenario.fragment_s()) as u64;
        match run_until(&Scenario { streams, ..scenario.clone() }, allowed) {
            Ok(outcome) if outcome.glitches <= allowed => carried = streams,
            Err(error) if !error.is_overload() => return Err(error),
            _ => failed = streams,
        }
    }
    Ok(carried)
}

/// The most that a mount with these disks, memory and options would admit; or, with `cscan` and a read size, that the
/// buffer test of that server would.
pub fn admitted_streams(scenario: &Scenario) -> Result<usize, Error> {
    let conceivable = most_conceivable(&Scenario { small: Default::default(), ..scenario.clone() })?;
    if let Server::Refill(_) = scenario.server() {
        return Ok(conceivable);
    }
    let demands: Vec<Demand> = scenario.media.iter().take(conceivable).map(Media::demand).collect();
    let disks: Vec<_> = scenario.disks.iter().map(|model| admission::Disk { model, slowdown: 1.0 }).collect();
    Ok(most_that_fit(conceivable, |count| {
        let stream = |(index, demand)| admission::Stream {
            demand,
            only_disk: scenario.stripe.is_none().then_some(index % disks.len()),
        };
        let streams: Vec<_> = demands.iter().cycle().take(count).enumerate().map(stream).collect();
        scenario.fetching().admits(&scenario.policy, scenario.buffer_bytes(), &disks, &streams)
    }))
}
