//! Measures a disk by timing reads.
//!
//! Nothing here relies on reading a block twice from the platter, because a drive would answer from its cache. Every
//! phase stops at a deadline, so a slow disk gives fewer samples rather than a longer wait, and every figure comes
//! from medians or from a fit that drops outliers.

mod assumed;
mod fit;
mod positioning;
mod rates;
mod remote;
#[cfg(test)]
mod tests;
mod timer;

use std::io;

use rand::prelude::*;
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::Device;
use tactfs_layout::units::BLOCK;

pub use assumed::assumed;
use fit::quantile;
pub use rates::MOST_FLAT_BYTES_PER_S;
pub use remote::measure_remote;
use timer::{DeviceTimer, Timer};

const SMALLEST_DISK_BYTES: u64 = 1 << 20;

/// The fastest disks turn in 4 ms, so their random reads take over 2 ms and have quartiles 2 ms apart.
const LEAST_SPINNING_MEDIAN_S: f64 = 1e-3;
const LEAST_SPINNING_SPREAD_S: f64 = 0.6e-3;

/// If this part of the reads came from a map, the zones that were never written would spoil every figure.
const MOST_UNWRITTEN_PART: f64 = 0.15;

/// No real request is cheaper, though a hole in a sparse image is.
const LEAST_OVERHEAD_S: f64 = 20e-6;

/// A read of the next block that takes longer than this waited for the platter, and so hides the overhead.
const LONGEST_CACHE_HIT_S: f64 = 2e-3;
const USUAL_OVERHEAD_S: f64 = 0.2e-3;

/// Measures `device` without writing to it: in about 7 s if it spins, and a fraction of a second if not. A remote one
/// cannot be measured so, and is taken to be slow.
pub fn calibrate(device: &dyn Device) -> io::Result<Calibration> {
    if device.shape().is_remote {
        return Ok(Calibration::flat(2e-3, 50e6));
    }
    measure(&mut DeviceTimer::new(device)?, &mut StdRng::from_os_rng())
}

fn measure(timer: &mut dyn Timer, random: &mut StdRng) -> io::Result<Calibration> {
    if timer.size_bytes() < SMALLEST_DISK_BYTES {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "the disk is too small to measure"));
    }
    let survey = positioning::survey(timer, random)?;
    let times_s: Vec<_> = survey.iter().map(|jump| jump.time_s).collect();
    let median_s = quantile(&times_s, 0.5);
    let spread_s = quantile(&times_s, 0.75) - quantile(&times_s, 0.25);
    let is_flat = median_s < LEAST_SPINNING_MEDIAN_S || spread_s < LEAST_SPINNING_SPREAD_S;
    let unwritten = survey
        .iter()
        .filter(|jump| jump.may_have_skipped_platter && (is_flat || jump.time_s < LEAST_SPINNING_MEDIAN_S));
    if unwritten.count() as f64 > MOST_UNWRITTEN_PART * survey.len() as f64 {
        return Ok(assumed());
    }
    if is_flat {
        let rate = rates::scattered(timer, random)?;
        return Ok(Calibration::flat(median_s.max(LEAST_OVERHEAD_S) as f32, rate as f32));
    }

    let overhead_s = overhead_s(timer)?;
    // Rates come before seeks, which leave much of a small disk in the drive's cache.
    let bytes_per_s = rates::by_zone(timer, overhead_s)?.map(|rate| rate as f32);
    let mut jumps = survey;
    jumps.extend(positioning::walk(timer, random)?);
    let curve = positioning::Curve::fit(&jumps, overhead_s);
    let seek_s = std::array::from_fn(|point| curve.seek_s((point as f64 / (CURVE_POINTS - 1) as f64).powi(2)) as f32);
    Ok(Calibration { rotation_s: curve.rotation_s as f32, overhead_s: overhead_s as f32, seek_s, bytes_per_s })
}

/// The time of a read that the drive has already read ahead. An error here moves time between the overhead and the
/// seeks, and leaves their sum right.
fn overhead_s(timer: &mut dyn Timer) -> io::Result<f64> {
    let times_s = (0..15).map(|block| timer.read(block * BLOCK, BLOCK)).collect::<io::Result<Vec<_>>>()?;
    let median_s = quantile(&times_s, 0.5);
    Ok(if median_s < LONGEST_CACHE_HIT_S { median_s.max(LEAST_OVERHEAD_S) } else { USUAL_OVERHEAD_S })
}
