//! The load that the model is asked about, and those that it refuses.

use std::fmt;

use crate::admission::{Demand, ROUND_S};

// These keep the work to a fraction of a second.
pub const MOST_STREAMS: usize = 1000;
pub const MOST_REQUESTS_PER_ROUND: usize = 250;
pub const MOST_QUEUE_PLACES: usize = 1000;

/// What one disk is asked for.
#[derive(Clone, Debug)]
pub struct Load {
    pub streams: usize,
    pub fragment: Demand,
    /// Arrivals are Poisson, and sizes normal.
    pub requests_per_s: f64,
    pub request_mean_bytes: f64,
    pub request_deviation_bytes: f64,
    /// The most requests that a round serves.
    pub requests_per_round: usize,
    /// A request that finds so many waiting is turned away. The paper takes three times `requests_per_round`.
    pub queue_places: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// Gives the rule that was broken.
    OutOfRange(&'static str),
    TooManyArrivals {
        requests_per_s: f64,
        requests_per_round: usize,
    },
    Overloaded {
        work_s: f64,
    },
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OutOfRange(rule) => out.write_str(rule),
            Self::TooManyArrivals { requests_per_s, requests_per_round } => write!(
                out,
                "the load is unstable: {requests_per_s} requests arrive each second and at most {requests_per_round} are \
                 served, so the queue grows without end; lower the rate or raise the limit"
            ),
            Self::Overloaded { work_s } => write!(
                out,
                "the load is unstable: each second brings the disk {work_s:.2} s of work; ask for fewer or smaller \
                 streams or requests"
            ),
        }
    }
}

impl std::error::Error for Refusal {}

impl Load {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        let Self { requests_per_s, requests_per_round, .. } = *self;
        let rule = |holds: bool, rule| if holds { Ok(()) } else { Err(Refusal::OutOfRange(rule)) };
        let is_size = |bytes: f64| (0.0..=1e15).contains(&bytes);
        rule(self.streams <= MOST_STREAMS, "the model takes at most 1000 streams")?;
        rule(requests_per_s >= 1e-6, "the rate must be at least 0.000001 requests a second")?;
        rule(is_size(self.request_mean_bytes) && is_size(self.request_deviation_bytes), "a request is 0 to 1 PB")?;
        rule((1..=MOST_REQUESTS_PER_ROUND).contains(&requests_per_round), "the limit is 1 to 250 requests a round")?;
        let places = requests_per_round..=MOST_QUEUE_PLACES;
        rule(
            places.contains(&self.queue_places),
            "the queue has at least as many places as the limit, and at most 1000",
        )?;
        if requests_per_s * ROUND_S >= requests_per_round as f64 {
            return Err(Refusal::TooManyArrivals { requests_per_s, requests_per_round });
        }
        Ok(())
    }
}
