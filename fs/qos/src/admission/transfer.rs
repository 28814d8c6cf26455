//! The time to transfer a gamma-distributed number of bytes that lie anywhere on a zoned disk.
//!
//! The rate is a discrete mixture over the zones. Equation 3's density is not used: it leaves out the innermost zone.

use super::demand::Gamma;
use crate::disk_model::{DiskModel, Zone};

const SERIES_TERMS: usize = 48;

pub(crate) struct Transfer<'a> {
    zones: &'a [Zone],
    slowest_bytes_per_s: f64,
    /// With `u` the time per byte relative to the slowest zone's, entry `n` is `E[uⁿ⁺¹] / E[uⁿ] / (n + 1)`.
    series_steps: [f64; SERIES_TERMS],
}

impl<'a> Transfer<'a> {
    pub fn new(model: &'a DiskModel) -> Self {
        let zones = model.zones();
        let slowest_bytes_per_s = zones.iter().map(|zone| zone.bytes_per_s).fold(f64::INFINITY, f64::min);
        let mut moments = [0.0; SERIES_TERMS + 1];
        for zone in zones {
            let mut power = zone.share;
            for moment in &mut moments {
                *moment += power;
                power *= slowest_bytes_per_s / zone.bytes_per_s;
            }
        }
        let series_steps = std::array::from_fn(|n| moments[n + 1] / moments[n] / (n + 1) as f64);
        Self { zones, slowest_bytes_per_s, series_steps }
    }

    pub fn mean_s(&self, bytes: f64) -> f64 {
        bytes / self.slowest_bytes_per_s * self.series_steps[0]
    }

    /// `ln E[exp(theta × time)]`, which is infinite from the gamma's pole on.
    pub fn log_transform(&self, bytes: Gamma, theta: f64) -> f64 {
        let per_byte = theta / self.slowest_bytes_per_s;
        let (mean, scale) = (bytes.mean * per_byte, bytes.scale * per_byte);
        if scale >= 1.0 {
            f64::INFINITY
        } else if mean <= 4.0 && scale <= 0.25 {
            self.by_series(mean, scale)
        } else {
            self.by_zones(mean, scale)
        }
    }

    /// The Taylor series needs no logarithm per zone, and only a few terms for a light stream. Within the limits
    /// above, what it leaves out is under 1e-12 of the sum.
    fn by_series(&self, mean: f64, scale: f64) -> f64 {
        let (mut sum, mut term, mut factor) = (0.0, 1.0, mean);
        for step in &self.series_steps {
            term *= factor * step;
            sum += term;
            factor += scale;
            if term < 1e-13 {
                break;
            }
        }
        sum.ln_1p()
    }

    fn by_zones(&self, mean: f64, scale: f64) -> f64 {
        let in_zone = |pace: f64| if scale > 1e-12 { -mean / scale * (-scale * pace).ln_1p() } else { mean * pace };
        // Summed relative to the largest term, so that nothing overflows.
        let slowest = in_zone(1.0);
        let term = |zone: &Zone| zone.share * (in_zone(self.slowest_bytes_per_s / zone.bytes_per_s) - slowest).exp();
        slowest + self.zones.iter().map(term).sum::<f64>().ln()
    }
}

/// `ln E[exp(x)]` for `x` uniform between zero and `width`.
pub(crate) fn log_transform_of_uniform(width: f64) -> f64 {
    if width > 0.0 { width + (-(-width).exp_m1() / width).ln() } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_agrees_with_the_closed_form() {
        let model = DiskModel::paper_zoned();
        let transfer = Transfer::new(&model);
        for mean in [0.0, 1e-9, 0.01, 1.0, 4.0] {
            for scale in [0.0, 1e-6, 0.1, 0.25] {
                assert!((transfer.by_series(mean, scale) - transfer.by_zones(mean, scale)).abs() < 1e-11);
            }
        }
    }
}
