//! Disks known without measuring: those of the papers, and typical ones of today.

use super::datasheet::Datasheet;
use super::{DiskModel, Platter, SeekCurve, Zone, delay};

const MIB: f64 = 1_048_576.0;
/// For papers that give no capacity. This only turns offsets into cylinders.
const UNSTATED_SIZE_BYTES: u64 = 4 << 30;
const NERJES_ROTATION_S: f64 = 8.34e-3;

impl DiskModel {
    /// The arm accelerates through short seeks and coasts through long ones. The zones are those that mkfs measures.
    pub fn from_datasheet(sheet: &Datasheet) -> Self {
        const ZONES: usize = 16;
        // The rate is linear in the radius, so its square is linear in the offset.
        let (outer, inner) = (sheet.outer_bytes_per_s.powi(2), sheet.inner_bytes_per_s.powi(2));
        let rate_at = |edge: usize| (outer + (inner - outer) * edge as f64 / ZONES as f64).sqrt();
        let rates: [f64; ZONES] = std::array::from_fn(|zone| rate_at(zone).midpoint(rate_at(zone + 1)));
        let span_s = delay(sheet.longest_seek_s - sheet.shortest_seek_s);
        let shortest_s = delay(sheet.shortest_seek_s);
        Self {
            seek: SeekCurve::Formula { shortest_s, root_s: span_s * 2.0 / 3.0, linear_s: span_s / 3.0 },
            ..Self::measured(sheet.size_bytes, sheet.rotation_s, sheet.overhead_s, &[], &rates)
        }
    }

    pub fn hdd_7200() -> Self {
        Self::from_datasheet(&Datasheet::HDD_7200)
    }

    pub fn hdd_5400() -> Self {
        Self::from_datasheet(&Datasheet::HDD_5400)
    }

    pub fn ssd() -> Self {
        Self::from_datasheet(&Datasheet::SSD)
    }

    /// Table 1 of Nerjes, Muth and Weikum, *A Performance Model of Mixed-Workload Multimedia Information Servers*.
    pub fn paper_single_zone() -> Self {
        let uniform = Self::measured(UNSTATED_SIZE_BYTES, NERJES_ROTATION_S, 0.0, &[], &[8.79 * MIB]);
        Self { seek: SeekCurve::Nerjes, cylinders: 6720, ..uniform }
    }

    /// That disk with 15 zones of equal width, whose tracks hold from 95744 down to 58368 bytes. The paper describes
    /// such a disk but gives no figures for it.
    pub fn paper_zoned() -> Self {
        let track_bytes = (0..15).map(|zone| 95744.0 - (95744.0 - 58368.0) * f64::from(zone) / 14.0);
        let total: f64 = track_bytes.clone().sum();
        let zone = |bytes| Zone { share: bytes / total, bytes_per_s: bytes / NERJES_ROTATION_S };
        Self { zones: track_bytes.map(zone).collect(), ..Self::paper_single_zone() }
    }

    /// Table I of Reddy, Wyllie and Wijayaratne, *Disk Scheduling in a Multimedia I/O System*. Its requests are whole
    /// tracks of 43008 bytes, read with no rotational delay. The paper does not give its seek curve: this is the line
    /// through its shortest seek of 1 ms and its average of 9.4 ms.
    pub fn reddy() -> Self {
        let (track_bytes, cylinders, rotation_s) = (84 * 512, 2577, 11.1e-3);
        let size_bytes = u64::from(cylinders) * 15 * track_bytes;
        Self {
            platter: Platter::SplitAccess,
            seek: SeekCurve::Formula { shortest_s: 1e-3, root_s: 0.0, linear_s: 3.0 * (9.4e-3 - 1e-3) },
            cylinders,
            ..Self::measured(size_bytes, rotation_s, 0.0, &[], &[track_bytes as f64 / rotation_s])
        }
    }

    /// Table 4 of Pang, Jose and Krishnan, *Resource Scheduling in a High-Performance Multimedia Server*. Of seeks the
    /// paper gives only the average, 11 ms. Here they start at 1 ms and grow with the square root of the distance,
    /// whose mean between random points is 8/15.
    pub fn pang() -> Self {
        Self {
            seek: SeekCurve::Formula { shortest_s: 1e-3, root_s: (11e-3 - 1e-3) * 15.0 / 8.0, linear_s: 0.0 },
            cylinders: 4920,
            ..Self::measured(9 << 30, 11.1e-3, 0.0, &[], &[6.8 * MIB])
        }
    }

    /// Section V of To and Hamidzadeh, *Run-Time Optimization of Heterogeneous Media Access in a Multimedia Server*:
    /// tracks of 64 KiB, and an angle that follows from the time. The paper gives no number of cylinders.
    pub fn to_hamidzadeh() -> Self {
        let (track_bytes, rotation_s) = (65536.0, 8e-3);
        Self {
            platter: Platter::AngleKnown,
            seek: SeekCurve::Formula { shortest_s: 2e-3, root_s: 0.0, linear_s: 18e-3 },
            cylinders: 4096,
            ..Self::measured(UNSTATED_SIZE_BYTES, rotation_s, 0.0, &[], &[track_bytes / rotation_s])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn average_seeks_are_those_that_the_papers_state() {
        for (model, expected_s) in [(DiskModel::reddy(), 9.4e-3), (DiskModel::pang(), 11e-3)] {
            // Between random points, the density of a distance d is 2 (1 - d).
            let distances = (0..10_000).map(|step| (f64::from(step) + 0.5) / 10_000.0);
            let mean_s: f64 =
                distances.map(|distance| 2.0 * (1.0 - distance) * model.seek_s(distance) / 10_000.0).sum();
            assert!((mean_s - expected_s).abs() < 1e-6, "{mean_s}");
        }
    }

    #[test]
    fn a_datasheet_is_read_from_end_to_end_at_the_mean_of_its_rates() {
        let (model, size_bytes) = (DiskModel::hdd_7200(), Datasheet::HDD_7200.size_bytes);
        assert!((size_bytes as f64 / model.transfer_s(0, size_bytes) / 185e6 - 1.0).abs() < 1e-9);
        assert!(model.is_rotational() && !DiskModel::ssd().is_rotational());
    }
}
