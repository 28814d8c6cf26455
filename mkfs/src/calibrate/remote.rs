//! Measures devices behind a network: what a jump costs them and how much they carry, with many requests at once.
//!
//! A thin image answers for blocks that were never written from a map, so samples are written first, and each is read only
//! once. All devices are measured at the same time, since they may share servers and links.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use memmap2::MmapMut;
use rand::prelude::*;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::calibration::{CURVE_POINTS, Calibration};
use tactfs_layout::device::Device;
use tactfs_layout::units::{BLOCK, MIB};

use super::rates::MOST_FLAT_BYTES_PER_S;
use crate::format::blame;

/// As a mount reads a stream's fragments.
const RUN_BYTES: u64 = 2 * MIB;
const PIECE_BYTES: u64 = MIB / 2;
/// Each run lies in another of Ceph's objects, with a lone block beyond any read-ahead.
const STRIDE_BYTES: u64 = 4 * MIB;
const LONE_BLOCK_AT: u64 = 3 * MIB;
/// An export may be a whole spinning disk, whose rate falls from its start to its end.
const REGIONS: u64 = 3;
/// From each to the next. More than that is no disk's, but an uneven spread over servers.
const FALL: Range<f64> = 1.08..1.6;
const MOST_RUNS: u64 = 64;
const WRITING: Duration = Duration::from_secs(3);
const DEPTH: usize = 8;
const REQUEST_S: f64 = 20e-6;

/// Offsets and lengths.
type Requests = Vec<(u64, u64)>;

/// When each request ended, and when the last was made.
#[derive(Default)]
struct Trace {
    ends_s: Vec<f64>,
    last_made_s: f64,
    made: usize,
}

/// Works through each device's requests, several at a time, until `limit` has passed.
fn perform(
    disks: &[&NamedDevice],
    requests: &[Requests],
    limit: Duration,
    action: impl Fn(&dyn Device, u64, &mut [u8]) -> io::Result<()> + Sync,
) -> io::Result<Vec<Trace>> {
    let (traces, began) = (Vec::from_iter(disks.iter().map(|_| Mutex::new(Trace::default()))), Instant::now());
    let work = |index: usize| {
        let (mut buffer, trace) = (MmapMut::map_anon(RUN_BYTES as usize)?, || {
            traces[index].lock().unwrap_or_else(|other| other.into_inner())
        });
        loop {
            let mut own = trace();
            let next = requests[index].get(own.made).filter(|_| own.made == 0 || began.elapsed() < limit);
            let Some(&(offset, bytes)) = next else { return Ok(()) };
            (own.made, own.last_made_s) = (own.made + 1, began.elapsed().as_secs_f64());
            drop(own);
            action(&*disks[index].device, offset, &mut buffer[..bytes as usize]).map_err(blame(disks[index]))?;
            trace().ends_s.push(began.elapsed().as_secs_f64());
        }
    };
    thread::scope(|scope| {
        let workers =
            Vec::from_iter((0..disks.len() * DEPTH).map(|number| scope.spawn(move || work(number % disks.len()))));
        workers.into_iter().try_for_each(|worker| -> io::Result<()> {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })?;
    Ok(traces.into_iter().map(|trace| trace.into_inner().unwrap_or_else(|other| other.into_inner())).collect())
}

/// For each device, the time that a request adds while all of them have a full queue.
fn seconds_each(disks: &[&NamedDevice], requests: &[Requests]) -> io::Result<Vec<f64>> {
    let traces = perform(disks, requests, Duration::MAX, |device, offset, buffer| device.read_at(offset, buffer))?;
    let all_busy_s = traces.iter().map(|trace| trace.last_made_s).fold(f64::INFINITY, f64::min);
    let mean = |Trace { ends_s, .. }: &Trace| {
        let counted = Some(ends_s.partition_point(|&end_s| end_s <= all_busy_s)).filter(|&count| count >= DEPTH);
        let counted = counted.unwrap_or(ends_s.len());
        ends_s[counted - 1].max(1e-9) / counted as f64
    };
    Ok(traces.iter().map(mean).collect())
}

/// Where runs may go in a region, and their middle as a part of the device. The ends are left to superblocks and leases.
fn places(size_bytes: u64, region: u64) -> (Requests, f64) {
    let strides = (size_bytes / STRIDE_BYTES - 4) / REGIONS;
    let (count, spare) = (strides.min(MOST_RUNS), strides.saturating_sub(MOST_RUNS));
    let first = 2 + region * strides + spare * region / (REGIONS - 1);
    let mut runs = Vec::from_iter((first..first + count).map(|stride| (stride * STRIDE_BYTES, RUN_BYTES)));
    runs.shuffle(&mut rand::rng());
    (runs, (first as f64 + count as f64 / 2.0) * STRIDE_BYTES as f64 / size_bytes as f64)
}

/// `regions` has the place of each and the time that a run took there.
fn falls(regions: &[(f64, f64)]) -> bool {
    regions.windows(2).all(|pair| FALL.contains(&(pair[1].1 / pair[0].1)))
}

fn fit(jump_s: f64, regions: &[(f64, f64)], falls: bool) -> Calibration {
    let mean_s = regions.iter().map(|(_, run_s)| run_s).sum::<f64>() / regions.len() as f64;
    let jump_s = jump_s.min(mean_s / 2.0);
    let rate = |run_s: f64| (RUN_BYTES as f64 / (run_s - jump_s).max(run_s / 2.0)).min(MOST_FLAT_BYTES_PER_S);
    let [(first, first_s), (last, last_s)] = [regions[0], regions[regions.len() - 1]];
    let rate_in = |zone: usize| {
        let along = ((zone as f64 + 0.5) / CURVE_POINTS as f64 - first) / (last - first);
        if falls {
            (rate(first_s) + along.max(0.0) * (rate(last_s) - rate(first_s))).max(rate(last_s) / 2.0)
        } else {
            rate(mean_s)
        }
    };
    let bytes_per_s = std::array::from_fn(|zone| rate_in(zone).max(1.0) as f32);
    Calibration {
        rotation_s: 0.0,
        overhead_s: REQUEST_S as f32,
        seek_s: [jump_s.min(10.0) as f32; CURVE_POINTS],
        bytes_per_s,
    }
}

/// Gives the remote ones among `disks` their calibrations. It writes all over them, and takes up to half a minute.
pub fn measure_remote(disks: &mut [(NamedDevice, Calibration)]) -> io::Result<()> {
    let (remote, calibrations): (Vec<&NamedDevice>, Vec<&mut Calibration>) = disks
        .iter_mut()
        .filter(|(named, _)| named.device.shape().is_remote)
        .map(|(named, calibration)| (&*named, calibration))
        .unzip();
    if remote.is_empty() {
        return Ok(());
    }
    // Servers may compress, and skip zeros.
    let mut noise = MmapMut::map_anon(RUN_BYTES as usize)?;
    rand::rng().fill_bytes(&mut noise);
    let write = |device: &dyn Device, offset, _: &mut [u8]| {
        device.write_at(offset, &[IoSlice::new(&noise)])?;
        device.write_at(offset + LONE_BLOCK_AT, &[IoSlice::new(&noise[..BLOCK as usize])])
    };
    let mut written = Vec::new();
    for region in 0..REGIONS {
        let (mut runs, middles): (Vec<Requests>, Vec<f64>) =
            remote.iter().map(|named| places(named.device.size_bytes(), region)).unzip();
        let traces = perform(&remote, &runs, WRITING, write)?;
        runs.iter_mut().zip(traces).for_each(|(runs, trace)| runs.truncate(trace.made));
        // The servers have laid them out in the order of writing, which no reader follows.
        runs.iter_mut().for_each(|runs| runs.shuffle(&mut rand::rng()));
        remote.iter().try_for_each(|named| named.device.flush().map_err(blame(named)))?;
        written.push((runs, middles));
    }

    let (mut regions, mut jumps_s) = (vec![Vec::new(); remote.len()], vec![0.0; remote.len()]);
    for (runs, middles) in &written {
        let within = |offsets: &[u64], bytes| {
            let parts = |runs: &Requests| {
                runs.iter().flat_map(|(run, _)| offsets.iter().map(move |at| (run + at, bytes))).collect()
            };
            seconds_each(&remote, &Vec::from_iter(runs.iter().map(parts)))
        };
        let pieces = Vec::from_iter((0..RUN_BYTES).step_by(PIECE_BYTES as usize));
        let (pieces_s, lone_s) = (within(&pieces, PIECE_BYTES)?, within(&[LONE_BLOCK_AT], BLOCK)?);
        for index in 0..remote.len() {
            regions[index].push((middles[index], pieces_s[index] * pieces.len() as f64));
            jumps_s[index] += lone_s[index] / REGIONS as f64;
        }
    }
    // One alone may seem to by chance.
    let all_fall = regions.iter().all(|regions| falls(regions));
    for (index, calibration) in calibrations.into_iter().enumerate() {
        *calibration = fit(jumps_s[index], &regions[index], all_fall);
        let mut runs = written.iter().flat_map(|(runs, _)| &runs[index]);
        // It only saves space, and not every client can.
        _ = runs.try_for_each(|&(offset, _)| remote[index].device.discard(offset, STRIDE_BYTES));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_lie_apart_and_clear_of_both_ends_at_any_size() {
        for size in [64 * MIB, 100 * MIB + BLOCK, 1 << 30, 20 << 40] {
            let mut runs = Vec::from_iter((0..REGIONS).flat_map(|region| places(size, region).0));
            runs.sort_unstable();
            assert!(runs.len() >= 12 && runs.windows(2).all(|pair| pair[0].0 + STRIDE_BYTES <= pair[1].0));
            assert!(runs[0].0 >= 8 * MIB && runs[runs.len() - 1].0 + STRIDE_BYTES <= size - 8 * MIB);
        }
    }

    #[test]
    fn rates_fall_along_a_device_only_if_they_clearly_do() {
        let ends = |times_s: [f64; 3]| {
            let regions = Vec::from_iter([0.0, 0.5, 1.0].into_iter().zip(times_s));
            let found = fit(0.01, &regions, falls(&regions));
            assert!(found.is_sound() && !found.is_rotational());
            [0, CURVE_POINTS - 1].map(|zone| (found.bytes_per_s[zone] / 1e6).round())
        };
        assert_eq!(
            [[0.03, 0.04, 0.05], [0.03, 0.05, 0.04], [0.038, 0.04, 0.042], [0.02, 0.03, 0.07]].map(ends),
            [[103.0, 54.0], [70.0; 2], [70.0; 2], [70.0; 2]]
        );
    }
}
