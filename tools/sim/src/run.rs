//! Runs a scenario on the server that it asks for.

use crate::error::Error;
use crate::outcome::{Outcome, Tally};
use crate::scenario::{Scenario, Server};
use crate::{pool, pushed, refill, viewers};

pub fn run(scenario: &Scenario) -> Result<Outcome, Error> {
    run_until(scenario, u64::MAX)
}

/// Stops early once there are more than `most_glitches`.
pub(crate) fn run_until(scenario: &Scenario, most_glitches: u64) -> Result<Outcome, Error> {
    scenario.check()?;
    let tally = Tally::new(scenario, most_glitches);
    let tally = match scenario.server() {
        Server::Pull(fetching) => pool::run(scenario, tally, |pool| viewers::Viewers::new(fetching, pool))?,
        Server::Push { ahead, is_scattered } => {
            pool::run(scenario, tally, |pool| pushed::Pushed::new(ahead, is_scattered, pool))?
        }
        Server::Refill(read_size) => refill::run(scenario, read_size, tally)?,
    };
    Ok(tally.finish(scenario))
}
