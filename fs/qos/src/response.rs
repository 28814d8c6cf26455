//! How long small requests take on a disk that also carries streams.
//!
//! This is Nerjes, Muth and Weikum, *A Performance Model of Mixed-Workload Multimedia Information Servers*, section 4,
//! whose equation numbers are used. Each round is one sweep over a fragment of every stream and a limited number of the
//! requests that were waiting when it began. A request's response time is its wait for the round that serves it, plus
//! its part of that round's sweep, and the two are independent. docs/planning.md lists where this departs from the print.

mod numeric;
mod queue;
mod seeks;
mod service;
mod sweep;

use std::fmt;

use crate::admission::{Demand, ROUND_S};
use crate::disk_model::DiskModel;
use queue::Queue;
use service::Service;
use sweep::Sweeps;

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

/// The first two moments of a time.
#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    mean_s: f64,
    square_s2: f64,
}

impl Moments {
    /// Of the sum of two independent times.
    fn plus(self, other: Self) -> Self {
        let square_s2 = self.square_s2 + 2.0 * self.mean_s * other.mean_s + other.square_s2;
        Self { mean_s: self.mean_s + other.mean_s, square_s2 }
    }

    fn of(time_s: f64) -> Self {
        Self { mean_s: time_s, square_s2: time_s * time_s }
    }

    /// Of a time that is one of several, each with its probability.
    fn mixed(cases: impl Iterator<Item = (f64, Self)>) -> Self {
        cases.fold(Self::default(), |sum, (chance, case)| Self {
            mean_s: sum.mean_s + chance * case.mean_s,
            square_s2: sum.square_s2 + chance * case.square_s2,
        })
    }
}

/// The response time of the requests that are not turned away.
pub struct Response<'a> {
    queue: Queue,
    sweeps: Sweeps<'a>,
    moments: Moments,
    utilisation: f64,
    highest_theta: f64,
}

impl<'a> Response<'a> {
    pub fn new(model: &'a DiskModel, load: &Load) -> Result<Self, Refusal> {
        load.check()?;
        let queue = Queue::new(load.requests_per_s * ROUND_S, load.requests_per_round, load.queue_places);
        let sweeps = Sweeps::new(model, Service::new(model, load), load.streams, queue.served_per_round());
        let work_s = sweeps.mean_length_s();
        if work_s >= ROUND_S {
            return Err(Refusal::Overloaded { work_s });
        }
        let moments = queue.wait().plus(sweeps.departure());
        // The transforms of seeks are not kept as logarithms, and must not overflow.
        let highest_theta = (500.0 / model.seek_s(1.0)).min(1e4);
        Ok(Self { queue, sweeps, moments, utilisation: work_s / ROUND_S, highest_theta })
    }

    /// Equation 31.
    pub fn mean_s(&self) -> f64 {
        self.moments.mean_s
    }

    /// Equation 31.
    pub fn second_moment_s2(&self) -> f64 {
        self.moments.square_s2
    }

    /// Equation 13: the chance that a request finds the queue full.
    pub fn blocking(&self) -> f64 {
        self.queue.blocking
    }

    /// The part of its time that the disk is busy.
    pub fn utilisation(&self) -> f64 {
        self.utilisation
    }

    /// Equation 32: a bound on the chance that a response takes `threshold_s` or more.
    pub fn tail_bound(&self, threshold_s: f64) -> f64 {
        self.least(|theta| self.log_transform(theta) - theta * threshold_s).exp().min(1.0)
    }

    /// The threshold at which [`Self::tail_bound`] is `chance`.
    pub fn quantile_bound_s(&self, chance: f64) -> f64 {
        self.least(|theta| (self.log_transform(theta) - chance.ln()) / theta)
    }

    /// A bound on the chance that a sweep outlasts its round. The model takes it that none does.
    pub fn overrun_bound(&self) -> f64 {
        self.least(|theta| self.sweeps.log_transform_of_length(theta) - theta * ROUND_S).exp().min(1.0)
    }

    /// Equation 12, as `ln E[exp(theta × time)]`.
    fn log_transform(&self, theta: f64) -> f64 {
        self.queue.log_transform_of_wait(theta) + self.sweeps.log_transform_of_departure(theta)
    }

    fn least(&self, of_theta: impl Fn(f64) -> f64) -> f64 {
        let highest = self.highest_theta.log2();
        numeric::minimum(highest - 32.0..highest, |octave| of_theta(octave.exp2()))
    }
}

impl Load {
    fn check(&self) -> Result<(), Refusal> {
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
