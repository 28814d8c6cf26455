//! Whether a pool can carry its streams, and how many more.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::units::{BLOCK, DiskId, Run};
use tactfs_qos::admission::{self, Demand, USUAL_BITS_PER_S, USUAL_VARIATION};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Fetching;
use tactfs_qos::policy::Policy;

use crate::disk::Disk;
use crate::engine::Engine;
use crate::state::State;

/// Measurements may correct a calibration by this much. Greater speed is more likely a cache's, and will not last.
const LEAST_SLOWDOWN: f64 = 0.95;
const MAX_ROOM: usize = 10_000;

/// How many more streams of a rate would be admitted, up to 10,000.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Room {
    pub streams: u64,
    pub bits_per_s: u64,
}

/// What a stream asks of the disks.
#[derive(Clone)]
pub(crate) struct Claim {
    pub demand: Demand,
    pub only_disk: Option<DiskId>,
    /// On each disk, the blocks from its file's first to its last; `None` if they could be anywhere.
    stretches: Option<BTreeMap<DiskId, Range<u64>>>,
}

fn spanning(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}

impl Claim {
    pub fn anywhere(demand: Demand) -> Self {
        Self { demand, only_disk: None, stretches: None }
    }

    pub fn of_file(demand: Demand, only_disk: Option<DiskId>, runs: impl Iterator<Item = Run>) -> Self {
        let mut stretches = BTreeMap::new();
        for run in runs {
            let stretch = stretches.entry(run.start.disk).or_insert(run.range());
            *stretch = spanning(stretch.clone(), run.range());
        }
        Self { demand, only_disk, stretches: (!stretches.is_empty()).then_some(stretches) }
    }
}

struct WorkingDisk {
    id: DiskId,
    disk: Arc<Disk>,
    occupied: Range<u64>,
    slowdown: f64,
}

impl WorkingDisk {
    /// Of the part that the streams lie in, which sets both their rate and the length of a sweep.
    fn model_for(&self, claims: &[&Claim]) -> DiskModel {
        let stretch_of =
            |claim: &&Claim| claim.stretches.as_ref().map_or(Some(&self.occupied), |all| all.get(&self.id)).cloned();
        let blocks = claims.iter().filter_map(stretch_of).reduce(spanning).unwrap_or(self.occupied.clone());
        self.disk.model.confined_to(blocks.start * BLOCK..blocks.end * BLOCK)
    }
}

/// All that admission asks of a pool. It is a copy, so that a long search need not hold the lock.
pub(crate) struct Capacity {
    buffer_bytes: u64,
    fetching: Fetching,
    policy: Policy,
    disks: Vec<WorkingDisk>,
}

impl Capacity {
    /// Whether memory and every disk could meet `claims`, if the disks were `speed` times as fast as measured.
    pub fn carries<'a>(&self, claims: &[&'a Claim], speed: f64) -> bool {
        let stream = |claim: &&'a Claim| admission::Stream {
            demand: &claim.demand,
            only_disk: self.disks.iter().position(|disk| Some(disk.id) == claim.only_disk),
        };
        let streams: Vec<_> = claims.iter().map(stream).collect();
        let models: Vec<DiskModel> = self.disks.iter().map(|disk| disk.model_for(claims)).collect();
        let disks = models
            .iter()
            .zip(&self.disks)
            .map(|(model, disk)| admission::Disk { model, slowdown: disk.slowdown / speed });
        self.fetching.admits(&self.policy, self.buffer_bytes, &disks.collect::<Vec<_>>(), &streams)
    }
}

impl State {
    fn working_disks(&self) -> impl Iterator<Item = DiskId> {
        self.pool.disks().filter(|(id, member)| member.holds_data && !self.offline.contains(id)).map(|(id, _)| id)
    }

    pub fn capacity(&self) -> Capacity {
        let describe = |id| {
            let disk = self.disks.get(id);
            WorkingDisk {
                id,
                occupied: self.allocator.occupied_on(id),
                slowdown: disk.slowdown().max(LEAST_SLOWDOWN),
                disk,
            }
        };
        Capacity {
            buffer_bytes: self.budget.buffer_bytes(),
            fetching: self.fetching,
            policy: self.policy,
            disks: self.working_disks().map(describe).collect(),
        }
    }
}

impl Engine {
    /// With no rate given, for streams like those that are playing.
    pub fn room(&self, bits_per_s: Option<u64>) -> Room {
        let state = self.lock();
        let (capacity, speed) = (state.capacity(), state.reservations.speed_to_count_on(state.clock.now_s(), false));
        let admitted: Vec<Claim> = state.reservations.admitted().map(|(_, stream)| stream.claim.clone()).collect();
        let mean_bits_per_s = (8.0 * state.reservations.admitted_bytes_per_s) as u64 / admitted.len().max(1) as u64;
        drop(state);

        let bits_per_s =
            bits_per_s.unwrap_or(if admitted.is_empty() { USUAL_BITS_PER_S as u64 } else { mean_bits_per_s });
        let bytes_per_s = bits_per_s as f64 / 8.0;
        let further = Claim::anywhere(Demand::independent(bytes_per_s, USUAL_VARIATION * bytes_per_s));
        let fits =
            |&count: &usize| capacity.carries(&Vec::from_iter(admitted.iter().chain(repeat_n(&further, count))), speed);
        Room { streams: Vec::from_iter(1..=MAX_ROOM).partition_point(fits) as u64, bits_per_s }
    }

    /// Of the working disks that hold data, each with its size in bytes.
    pub fn calibrations(&self) -> Vec<(u64, Calibration)> {
        let state = self.lock();
        let disks = state.working_disks().map(|id| state.disks.get(id));
        disks.map(|disk| (disk.model.size_bytes(), disk.calibration.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;

    #[test]
    fn fewer_streams_fit_the_further_in_their_files_lie() {
        const BLOCKS: u64 = 1 << 30;
        let calibration = Calibration {
            rotation_s: 0.008,
            overhead_s: 1e-4,
            seek_s: std::array::from_fn(|point| 0.001 * (point + 1) as f32),
            bytes_per_s: std::array::from_fn(|zone| 2.5e8 - 8e6 * zone as f32),
        };
        let disk = Disk::start(None, BLOCKS, &calibration, Clock::start(), Policy::default()).unwrap();
        let disks = vec![WorkingDisk { id: DiskId(0), disk, occupied: 0..BLOCKS, slowdown: 1.0 }];
        let capacity =
            Capacity { buffer_bytes: 1 << 32, fetching: Fetching::default(), policy: Policy::default(), disks };
        let demand = || Demand::independent(3e6, 1e6);
        let within = |blocks| Claim::of_file(demand(), None, [Run::new(DiskId(0), blocks)].into_iter());
        let [outer, anywhere, inner] =
            [within(0..BLOCKS / 8), Claim::anywhere(demand()), within(BLOCKS / 8 * 7..BLOCKS)]
                .map(|claim| (1..).take_while(|&count| capacity.carries(&vec![&claim; count], 1.0)).count());
        assert!(outer > anywhere + 5 && anywhere > inner + 5, "{outer} {anywhere} {inner}");
    }
}
