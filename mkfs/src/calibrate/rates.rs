//! Transfer rates.

use std::io;
use std::ops::Range;

use rand::prelude::*;
use tactfs_layout::calibration::CURVE_POINTS;
use tactfs_layout::units::{BLOCK, block_floor};

use super::fit::{quantile, trend_at};
use super::timer::{LARGEST_READ_BYTES, Timer};

/// Holes in a sparse image are read without touching any disk, which says nothing of the data to come.
pub const MOST_FLAT_BYTES_PER_S: f64 = 2e9;
const MOST_SPINNING_BYTES_PER_S: f64 = 500e6;

/// How much undisturbed reading a zone should get, and how long it may take over that.
const ZONE_S: f64 = 0.06;
const LONGEST_ZONE_S: f64 = 0.15;
/// Reads are sized to take about this long, so that slow disks give several too.
const READ_S: f64 = 0.01;
const TREND_ZONES: usize = 7;
const SCATTERED_READS: usize = 9;
const SCATTERED_S: f64 = 0.2;

/// The rate of large reads on a disk with no seek cost.
pub(super) fn scattered(timer: &mut dyn Timer, random: &mut StdRng) -> io::Result<f64> {
    let deadline_s = timer.now_s() + SCATTERED_S;
    let mut times_s = Vec::new();
    while times_s.is_empty() || times_s.len() < SCATTERED_READS && timer.now_s() < deadline_s {
        let offset = block_floor(random.random_range(0..=timer.size_bytes() - LARGEST_READ_BYTES));
        times_s.push(timer.read(offset, LARGEST_READ_BYTES)?);
    }
    Ok(MOST_FLAT_BYTES_PER_S.min(LARGEST_READ_BYTES as f64 / quantile(&times_s, 0.5)))
}

/// The sustained rate in each part of a spinning disk.
pub(super) fn by_zone(timer: &mut dyn Timer, overhead_s: f64) -> io::Result<[f64; CURVE_POINTS]> {
    let zone_bytes = block_floor(timer.size_bytes() / CURVE_POINTS as u64);
    let mut rates = [0.0; CURVE_POINTS];
    let mut expected = 25e6;
    // Last zone first: the other way, reading ahead in one zone would fetch the start of the next.
    for zone in (0..CURVE_POINTS).rev() {
        let read_bytes = ((expected * READ_S) as u64).clamp(64 << 10, LARGEST_READ_BYTES).min(zone_bytes / 8);
        // From the middle of the zone, unless it is so small that all of it is needed.
        let start = zone as u64 * zone_bytes + block_floor((zone_bytes / 2).saturating_sub(32 << 20));
        rates[zone] = sustained(timer, start..(zone as u64 + 1) * zone_bytes, block_floor(read_bytes), overhead_s)?;
        expected = rates[zone];
    }

    // Rates change steadily, so the trend around a zone is truer than one measurement that may have been disturbed.
    Ok(std::array::from_fn(|zone| {
        let first = zone.saturating_sub(TREND_ZONES / 2).min(CURVE_POINTS - TREND_ZONES);
        // The rate is linear in the radius, so its square is linear in the offset.
        let squares: [f64; TREND_ZONES] = std::array::from_fn(|index| rates[first + index].powi(2));
        let floor = quantile(&squares, 0.0) / 2.0;
        trend_at(&squares, zone - first).max(floor).sqrt().min(MOST_SPINNING_BYTES_PER_S)
    }))
}

fn sustained(timer: &mut dyn Timer, range: Range<u64>, read_bytes: u64, overhead_s: f64) -> io::Result<f64> {
    // After a stall the drive has reads ready in its buffer, and answers them faster than any platter could.
    let buffered_s = 1.5 * overhead_s + read_bytes as f64 / MOST_SPINNING_BYTES_PER_S;
    let is_enough = |times_s: &[f64]| times_s.len() >= 5 && quantile(times_s, 0.25) * times_s.len() as f64 >= ZONE_S;

    // Untimed: this one pays for the seek.
    timer.read(range.start, BLOCK)?;
    let start_s = timer.now_s();
    let (mut last_s, mut bytes, mut times_s) = (start_s, 0, Vec::new());
    for offset in (range.start + BLOCK..=range.end - read_bytes).step_by(read_bytes as usize) {
        timer.read(offset, read_bytes)?;
        bytes += read_bytes;
        // From one answer to the next, since the drive reads on between requests.
        let now_s = timer.now_s();
        if now_s - last_s > buffered_s {
            times_s.push(now_s - last_s);
        }
        last_s = now_s;
        if is_enough(&times_s) || now_s > start_s + LONGEST_ZONE_S {
            break;
        }
    }

    let mut rate = bytes as f64 / (last_s - start_s);
    if !times_s.is_empty() {
        // Drops the stalls. A mean of the rest counts changes of track, which a median would miss.
        let usual_s = quantile(&times_s, 0.4);
        times_s.retain(|time_s| (0.6 * usual_s..=1.4 * usual_s).contains(time_s));
        rate = rate.max(read_bytes as f64 * times_s.len() as f64 / times_s.iter().sum::<f64>());
    }
    Ok(rate)
}
