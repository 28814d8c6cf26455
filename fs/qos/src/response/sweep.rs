//! How far into its round a request is served: equations 22 to 24.
//!
//! The paper sums over the request's place in the sweep and over who precedes it. The same comes of putting the request
//! at a uniform point `u` of the sweep, where each of the others precedes it with probability `u`.

use super::moments::Moments;
use super::numeric::{log_sum, quadrature};
use super::seeks::{Pair, Seeks};
use super::service::Service;
use crate::disk_model::DiskModel;

pub(super) struct Sweeps<'a> {
    service: Service<'a>,
    seeks: Seeks,
    streams: f64,
    /// Entry `n` is the chance that a round serves `n` requests.
    rounds: Vec<f64>,
    /// Entry `n` is the chance that a given request is one of `n` in its round.
    company: Vec<f64>,
    points: Vec<(f64, f64)>,
}

impl<'a> Sweeps<'a> {
    pub fn new(model: &DiskModel, service: Service<'a>, streams: usize, rounds: Vec<f64>) -> Self {
        let weights = rounds.iter().enumerate().map(|(requests, chance)| requests as f64 * chance);
        let mean_requests: f64 = weights.clone().sum();
        Self {
            service,
            seeks: Seeks::new(model, streams..=streams + rounds.len() - 1),
            streams: streams as f64,
            company: weights.map(|weight| weight / mean_requests).collect(),
            rounds,
            points: quadrature().into(),
        }
    }

    pub fn mean_length_s(&self) -> f64 {
        let (fragment_s, request_s) = (self.service.fragment().mean_s, self.service.request().mean_s);
        let length_s = |(requests, seek): (f64, Pair<Moments>)| {
            self.whole(requests, Pair { first: seek.first.mean_s, later: seek.later.mean_s }, fragment_s, request_s)
        };
        counted(self.seeks.moments()).map(length_s).zip(&self.rounds).map(|(length_s, chance)| chance * length_s).sum()
    }

    pub fn log_transform_of_length(&self, theta: f64) -> f64 {
        let (fragment, request) = self.log_transforms_of_service(theta);
        let whole = |(requests, seek)| self.whole(requests, seek, fragment, request);
        log_sum(self.rounds.iter().copied().zip(counted(self.seeks.log_transforms(theta)).map(whole)))
    }

    /// From the start of the round to the end of the request.
    pub fn departure(&self) -> Moments {
        let (fragment, request, streams) = (self.service.fragment(), self.service.request(), self.streams);
        let departure = |(requests, seek): (f64, Pair<Moments>)| {
            let (others, other, stream) = (requests - 1.0, seek.later.plus(request), seek.later.plus(fragment));
            let all_s = others * other.mean_s + streams * stream.mean_s;
            let pairs_s2 = all_s * all_s - others * other.mean_s.powi(2) - streams * stream.mean_s.powi(2);
            // Each of the others precedes the request with probability 1/2, and each pair of them with 1/3.
            let square_s2 = (others * other.square_s2 + streams * stream.square_s2) / 2.0 + pairs_s2 / 3.0;
            seek.first.plus(request).plus(Moments { mean_s: all_s / 2.0, square_s2 })
        };
        Moments::mixed(self.company.iter().copied().zip(counted(self.seeks.moments()).map(departure)))
    }

    pub fn log_transform_of_departure(&self, theta: f64) -> f64 {
        let (fragment, request) = self.log_transforms_of_service(theta);
        let departure = |(requests, seek): (f64, Pair<f64>)| {
            // Relative to the last place in the sweep, so that nothing overflows.
            let (spared_stream, spared_other) = ((-seek.later - fragment).exp_m1(), (-seek.later - request).exp_m1());
            let earlier = self.points.iter().map(|&(behind, weight)| {
                let streams = self.streams * (behind * spared_stream).ln_1p();
                (weight, streams + (requests - 1.0) * (behind * spared_other).ln_1p())
            });
            self.whole(requests, seek, fragment, request) + log_sum(earlier)
        };
        log_sum(self.company.iter().copied().zip(counted(self.seeks.log_transforms(theta)).map(departure)))
    }

    /// With no streams, the pole of their transform sets no limit.
    fn log_transforms_of_service(&self, theta: f64) -> (f64, f64) {
        let fragment = if self.streams > 0.0 { self.service.log_transform_of_fragment(theta) } else { 0.0 };
        (fragment, self.service.log_transform_of_request(theta))
    }

    /// Adds up a sweep with so many `requests`. Means and logarithms of transforms add alike.
    fn whole(&self, requests: f64, seek: Pair<f64>, fragment: f64, request: f64) -> f64 {
        seek.first + (self.streams + requests - 1.0) * seek.later + self.streams * fragment + requests * request
    }
}

/// Pairs each entry with the number of requests in its sweep.
fn counted<T>(entries: impl Iterator<Item = T>) -> impl Iterator<Item = (f64, T)> {
    (0..).map(f64::from).zip(entries)
}
