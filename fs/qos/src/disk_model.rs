//! What a request is expected to cost on one disk.

mod catalogue;
mod datasheet;

pub use datasheet::Datasheet;

/// Keeps every cost finite whatever a calibration says.
const SLOWEST_BYTES_PER_S: f64 = 1.0;
const LONGEST_DELAY_S: f64 = 3600.0;
/// Drives do not tell. So many that two requests hardly ever share one.
const MODERN_CYLINDERS: u32 = 300_000;

/// A request costs an overhead, then a seek and a rotational delay unless it follows on from the last, then its
/// transfer at the rate of its zone.
#[derive(Clone, Debug)]
pub struct DiskModel {
    size_bytes: u64,
    rotation_s: f64,
    platter: Platter,
    overhead_s: f64,
    seek: SeekCurve,
    cylinders: u32,
    /// In order of offset. Never empty.
    zones: Vec<Zone>,
    is_remote: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Platter {
    /// As on every real drive, which hides its geometry.
    AngleUnknown,
    AngleKnown,
    /// A read of whole tracks starts with whichever sector is under the head, and so never waits.
    SplitAccess,
}

#[derive(Clone, Copy, Debug)]
pub struct Zone {
    /// The part of the disk's bytes that lie in this zone.
    pub share: f64,
    pub bytes_per_s: f64,
}

#[derive(Clone, Debug)]
enum SeekCurve {
    /// Evenly spaced in the square root of the distance. Never empty, never falls.
    Points(Vec<f64>),
    /// A constant, a term in the square root of the distance and a term in the distance.
    Formula {
        shortest_s: f64,
        root_s: f64,
        linear_s: f64,
    },
    Nerjes,
}

impl DiskModel {
    /// A calibrated disk. Of `n` points, `seek_s[i]` is the time to seek over `(i / (n - 1))²` of the disk's bytes, and
    /// `bytes_per_s[i]` is the rate in the `i`th of `n` equal parts. `rotation_s` is zero where seeks cost nothing.
    pub fn measured(size_bytes: u64, rotation_s: f64, overhead_s: f64, seek_s: &[f64], bytes_per_s: &[f64]) -> Self {
        let mut points = vec![delay(seek_s.first().copied().unwrap_or(0.0))];
        for &seconds in seek_s.iter().skip(1) {
            points.push(delay(seconds).max(points[points.len() - 1]));
        }

        let rates = if bytes_per_s.is_empty() { &[SLOWEST_BYTES_PER_S] } else { bytes_per_s };
        let rate = |rate: f64| if rate.is_finite() { rate.max(SLOWEST_BYTES_PER_S) } else { SLOWEST_BYTES_PER_S };
        let zones = rates
            .chunk_by(|left, right| left == right)
            .map(|run| Zone { share: run.len() as f64 / rates.len() as f64, bytes_per_s: rate(run[0]) })
            .collect();
        Self {
            size_bytes,
            rotation_s: delay(rotation_s),
            platter: Platter::AngleUnknown,
            overhead_s: delay(overhead_s),
            seek: SeekCurve::Points(points),
            cylinders: MODERN_CYLINDERS,
            zones,
            is_remote: false,
        }
    }

    /// The same costs for a device behind a network, where they are what each request adds while it has many.
    #[doc(hidden)]
    #[must_use]
    pub fn remote(self) -> Self {
        Self { is_remote: true, ..self }
    }

    #[doc(hidden)]
    pub fn is_remote(&self) -> bool {
        self.is_remote
    }

    /// The disk as requests find it that all lie in `range`: with shorter seeks, and only the zones there.
    #[must_use]
    pub fn confined_to(&self, range: std::ops::Range<u64>) -> Self {
        const POINTS: u64 = 16;
        let size_bytes = range.end.saturating_sub(range.start).max(POINTS);
        let (part, zone_bytes) = (size_bytes as f64 / self.size_bytes.max(1) as f64, size_bytes / POINTS);
        let seek_s = |point: u64| self.seek_s(part * (point as f64 / (POINTS - 1) as f64).powi(2));
        let rate =
            |zone: u64| (zone_bytes as f64 / self.transfer_s(range.start + zone * zone_bytes, zone_bytes)).round();
        let (seeks, rates): (Vec<f64>, Vec<f64>) = (0..POINTS).map(|index| (seek_s(index), rate(index))).unzip();
        Self { platter: self.platter, ..Self::measured(size_bytes, self.rotation_s, self.overhead_s, &seeks, &rates) }
    }

    pub fn is_rotational(&self) -> bool {
        self.rotation_s > 0.0
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// The expected wait for the first byte at `to_offset`, when the last request ended at `from_offset`.
    pub fn position_s(&self, from_offset: u64, to_offset: u64) -> f64 {
        if from_offset == to_offset {
            return self.overhead_s;
        }
        let distance = from_offset.abs_diff(to_offset) as f64 / self.size_bytes.max(1) as f64;
        self.overhead_s + self.seek_s(distance) + self.rotation_s() / 2.0
    }

    /// The time to move `bytes` once the head is at `offset`.
    pub fn transfer_s(&self, offset: u64, bytes: u64) -> f64 {
        let mut zone_end = 0.0;
        let mut bytes_left = bytes as f64;
        let mut seconds = 0.0;
        let last = self.zones.len() - 1;
        for zone in &self.zones[..last] {
            let zone_bytes = zone.share * self.size_bytes as f64;
            zone_end += zone_bytes;
            let bytes_here = (zone_end - offset as f64).clamp(0.0, zone_bytes).min(bytes_left);
            seconds += bytes_here / zone.bytes_per_s;
            bytes_left -= bytes_here;
        }
        seconds + bytes_left / self.zones[last].bytes_per_s
    }

    /// The time to seek over `distance`, as a part of the whole disk. Zero gives the shortest seek.
    pub fn seek_s(&self, distance: f64) -> f64 {
        let distance = distance.min(1.0);
        match &self.seek {
            SeekCurve::Points(points) => {
                let place = distance.sqrt() * (points.len() - 1) as f64;
                let below = points[place as usize];
                let above = points.get(place as usize + 1).unwrap_or(&below);
                below + (above - below) * place.fract()
            }
            SeekCurve::Formula { shortest_s, root_s, linear_s } => {
                shortest_s + root_s * distance.sqrt() + linear_s * distance
            }
            SeekCurve::Nerjes => match distance * f64::from(self.cylinders) {
                cylinders if cylinders < 1344.0 => 1.867e-3 + 1.315e-4 * cylinders.sqrt(),
                cylinders => 3.863e-3 + 2.1e-6 * cylinders,
            },
        }
    }

    /// The longest rotational delay: one revolution, unless the disk never waits.
    pub fn rotation_s(&self) -> f64 {
        if self.platter == Platter::SplitAccess { 0.0 } else { self.rotation_s }
    }

    /// How long after `now_s` the byte at `offset` next comes under the head, if the model knows the platter's angle.
    /// The bytes lie on one spiral, whose first byte passes at time zero.
    pub fn rotational_delay_s(&self, now_s: f64, offset: u64) -> Option<f64> {
        // Keeps rounding from costing a request that is just in time a whole revolution.
        const SLACK_S: f64 = 1e-7;
        let delay_s = || (self.transfer_s(0, offset) - now_s + SLACK_S).rem_euclid(self.rotation_s) - SLACK_S;
        self.knows_angle().then(|| delay_s().max(0.0))
    }

    pub fn knows_angle(&self) -> bool {
        self.platter == Platter::AngleKnown
    }

    pub fn cylinders(&self) -> u32 {
        self.cylinders
    }

    pub fn overhead_s(&self) -> f64 {
        self.overhead_s
    }

    pub fn zones(&self) -> &[Zone] {
        &self.zones
    }
}

fn delay(seconds: f64) -> f64 {
    if seconds > 0.0 { seconds.min(LONGEST_DELAY_S) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_near(actual: f64, expected: f64) {
        assert!((actual - expected).abs() < 1e-9, "{actual} is not {expected}");
    }

    #[test]
    fn positioning_follows_the_curve_in_the_root_of_the_distance() {
        let model = DiskModel::measured(1600, 0.008, 0.0001, &[0.001, 0.005, 0.015], &[100.0]);
        assert_near(model.position_s(7, 7), 0.0001);
        assert_near(model.position_s(0, 100), 0.0041 + 0.003);
        assert_near(model.position_s(500, 100), 0.0041 + 0.005);
        assert_near(model.position_s(0, u64::MAX), 0.0041 + 0.015);
    }

    #[test]
    fn a_transfer_pays_each_zone_that_it_crosses() {
        let model = DiskModel::measured(400, 0.008, 0.0, &[0.0], &[100.0, 100.0, 50.0, 25.0]);
        assert_near(model.transfer_s(0, 50), 0.5);
        assert_near(model.transfer_s(150, 200), 0.5 + 2.0 + 2.0);
        assert_near(model.transfer_s(1000, 50), 2.0);
    }

    #[test]
    fn a_known_angle_gives_the_exact_rotational_delay() {
        let (model, track_bytes) = (DiskModel::to_hamidzadeh(), 64 << 10);
        assert_near(model.rotational_delay_s(0.001, 7 * track_bytes + track_bytes / 2).unwrap(), 0.003);
        assert_near(model.rotational_delay_s(80.005, track_bytes / 2).unwrap(), 0.007);
        assert_near(model.rotational_delay_s(model.transfer_s(0, 12345), 12345 + 9 * track_bytes).unwrap(), 0.0);
        assert_eq!(DiskModel::hdd_7200().rotational_delay_s(0.0, 0), None);
    }

    #[test]
    fn a_senseless_calibration_gives_finite_costs() {
        for value in [f64::NAN, f64::INFINITY, -1.0, 0.0] {
            for curve in [&[][..], &[value], &[value, 1.0, value]] {
                let model = DiskModel::measured(0, value, value, curve, curve);
                assert!((model.position_s(0, 9) + model.transfer_s(9, 9)).is_finite());
            }
        }
    }
}
