//! How long small requests take on a disk that also carries streams.
//!
//! This is Nerjes, Muth and Weikum, *A Performance Model of Mixed-Workload Multimedia Information Servers*, section 4,
//! whose equation numbers are used. Each round is one sweep over a fragment of every stream and a limited number of the
//! requests that were waiting when it began. A request's response time is its wait for the round that serves it, plus
//! its part of that round's sweep, and the two are independent. docs/planning.md lists where this departs from the print.

mod load;
mod moments;
mod numeric;
mod queue;
mod seeks;
mod service;
mod sweep;

use crate::admission::ROUND_S;
use crate::disk_model::DiskModel;
pub use load::{Load, MOST_QUEUE_PLACES, MOST_REQUESTS_PER_ROUND, MOST_STREAMS, Refusal};
use moments::Moments;
use queue::Queue;
use service::Service;
use sweep::Sweeps;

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
