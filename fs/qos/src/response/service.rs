//! What a fragment and a request cost once the arm is in place: equations 25 to 27, mixed over the zones.

use super::load::Load;
use super::moments::Moments;
use super::numeric::log_sum;
use crate::admission::{Gamma, Transfer, log_transform_of_uniform};
use crate::disk_model::DiskModel;

pub(super) struct Service<'a> {
    model: &'a DiskModel,
    transfer: Transfer<'a>,
    fragment: Gamma,
    request_mean_bytes: f64,
    request_variance: f64,
}

impl<'a> Service<'a> {
    pub fn new(model: &'a DiskModel, load: &Load) -> Self {
        Self {
            model,
            transfer: Transfer::new(model),
            fragment: load.fragment.sum_of(1, 1),
            request_mean_bytes: load.request_mean_bytes,
            request_variance: load.request_deviation_bytes.powi(2),
        }
    }

    pub fn fragment(&self) -> Moments {
        self.moments(self.fragment.mean, self.fragment.mean * self.fragment.scale)
    }

    pub fn request(&self) -> Moments {
        self.moments(self.request_mean_bytes, self.request_variance)
    }

    pub fn log_transform_of_fragment(&self, theta: f64) -> f64 {
        self.log_transform_of_delay(theta) + self.transfer.log_transform(self.fragment, theta)
    }

    /// The normal distribution is not cut off at zero.
    pub fn log_transform_of_request(&self, theta: f64) -> f64 {
        let normal = |per_byte: f64| per_byte * (self.request_mean_bytes + per_byte * self.request_variance / 2.0);
        let zones = self.model.zones().iter().map(|zone| (zone.share, normal(theta / zone.bytes_per_s)));
        self.log_transform_of_delay(theta) + log_sum(zones)
    }

    fn log_transform_of_delay(&self, theta: f64) -> f64 {
        theta * self.model.overhead_s() + log_transform_of_uniform(theta * self.model.rotation_s())
    }

    fn moments(&self, mean_bytes: f64, variance: f64) -> Moments {
        let at = |rate: f64| Moments {
            mean_s: mean_bytes / rate,
            square_s2: (variance + mean_bytes * mean_bytes) / (rate * rate),
        };
        let transfer = Moments::mixed(self.model.zones().iter().map(|zone| (zone.share, at(zone.bytes_per_s))));
        let rotation_s = self.model.rotation_s();
        let delay = Moments { mean_s: rotation_s / 2.0, square_s2: rotation_s * rotation_s / 3.0 };
        Moments::of(self.model.overhead_s()).plus(delay).plus(transfer)
    }
}
