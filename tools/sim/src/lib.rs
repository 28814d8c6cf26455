//! Discrete-event simulation of disks under the tactfs schedulers. docs/scheduling.md says what is modelled.
//!
//! Every decision is made by the code in `tactfs_qos` that a mount runs. This crate has only the world around it: the
//! drives' mechanics, where data lies, and who asks for it when. The same [`Scenario`] always gives the same [`Outcome`].

mod check;
mod drive;
mod limits;
mod media;
mod outcome;
mod pool;
mod pushed;
mod refill;
mod scenario;
mod small;
mod title;
mod viewers;

pub use check::{Error, MAX_DISKS, MAX_STREAMS, MAX_WORK};
pub use limits::{admitted_streams, most_streams};
pub use media::Media;
pub use outcome::Outcome;
pub use scenario::Scenario;
pub use small::{Arrivals, SmallLoad};

use outcome::Tally;
use scenario::Server;

pub fn run(scenario: &Scenario) -> Result<Outcome, Error> {
    run_until(scenario, u64::MAX)
}

/// Stops early once there are more than `most_glitches`.
fn run_until(scenario: &Scenario, most_glitches: u64) -> Result<Outcome, Error> {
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
