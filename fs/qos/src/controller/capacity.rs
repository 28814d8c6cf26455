//! Whether a pool can carry its streams, and how many more.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::ops::Range;

use super::memory::Limits;
use super::snapshot::{Placement, Pool, WorkingDisk};
use crate::admission::{self, Demand, USUAL_BITS_PER_S, USUAL_VARIATION};
use crate::disk_model::DiskModel;

/// Measurements may correct a calibration by this much. Greater speed is more likely a cache's, and will not last.
const LEAST_SLOWDOWN: f64 = 0.95;
const MAX_ROOM: usize = 10_000;

/// What a stream asks of the disks.
#[derive(Clone)]
pub(super) struct Claim {
    demand: Demand,
    only_disk: Option<usize>,
    /// On each disk, the bytes from its file's first to its last; `None` if they could be anywhere.
    stretches: Option<BTreeMap<usize, Range<u64>>>,
    /// It asks that of the cache device instead, for as long as that works.
    pub is_cached: bool,
}

fn spanning(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}

impl Claim {
    pub fn anywhere(demand: Demand) -> Self {
        Self { demand, only_disk: None, stretches: None, is_cached: false }
    }

    pub fn of_file(demand: Demand, Placement { only_disk, runs }: Placement<'_>) -> Self {
        let mut stretches = BTreeMap::new();
        for (disk, run) in runs {
            let stretch = stretches.entry(disk).or_insert(run.clone());
            *stretch = spanning(stretch.clone(), run);
        }
        Self { demand, only_disk, stretches: (!stretches.is_empty()).then_some(stretches), is_cached: false }
    }

    /// For a stream of which only the mean rate is known.
    pub fn usual_demand(bytes_per_s: f64) -> Demand {
        Demand::independent(bytes_per_s, USUAL_VARIATION * bytes_per_s)
    }

    pub fn speed_up(&mut self, factor: f64) {
        self.demand = self.demand.at_speed(factor);
    }

    pub fn bytes_per_s(&self) -> f64 {
        self.demand.mean_bytes_per_round()
    }
}

/// A cluster may have been busy when it was measured, and its scheduler believes only a speed that has lasted.
fn trusted_slowdown(disk: &WorkingDisk) -> f64 {
    if disk.model.is_remote() { disk.slowdown } else { disk.slowdown.max(LEAST_SLOWDOWN) }
}

/// Of the part of a disk that the streams lie in, which sets both their rate and the length of a sweep.
fn model_for(disk: &WorkingDisk, claims: &[&Claim]) -> DiskModel {
    let stretch_of =
        |claim: &&Claim| claim.stretches.as_ref().map_or(Some(&disk.occupied), |all| all.get(&disk.id)).cloned();
    disk.model.confined_to(claims.iter().filter_map(stretch_of).reduce(spanning).unwrap_or(disk.occupied.clone()))
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Shortage {
    /// Or the memory.
    Disks,
    Cache,
}

/// All that admission asks of a pool.
pub(super) struct Capacity {
    pub limits: Limits,
    disks: Vec<WorkingDisk>,
    cache: Option<WorkingDisk>,
}

impl Capacity {
    pub fn of(limits: Limits, pool: &dyn Pool) -> Self {
        Self { limits, disks: pool.working_disks(), cache: pool.cache_disk() }
    }

    /// About what part of the disks' time a stream takes while it is read one fragment at a time.
    pub fn load_of(&self, bytes_per_s: f64) -> f64 {
        let fragments_per_s = |disk: &WorkingDisk| {
            let middle = disk.occupied.start.midpoint(disk.occupied.end);
            let cost_s =
                disk.model.position_s(disk.occupied.start, middle) + disk.model.transfer_s(middle, bytes_per_s as u64);
            1.0 / (cost_s * disk.slowdown).max(1e-6)
        };
        1.0 / self.disks.iter().map(fragments_per_s).sum::<f64>().max(1e-6)
    }

    /// What the slowest disk takes to reach a request in a sweep.
    pub fn position_s(&self) -> f64 {
        self.disks.iter().map(|disk| disk.model.position_s(0, disk.model.size_bytes() / 8)).fold(0.0, f64::max)
    }

    /// Whether memory and every disk could meet `claims`, if the disks were `speed` times as fast as measured.
    pub fn carries(&self, claims: &[&Claim], speed: f64) -> bool {
        self.shortage(claims, speed).is_none()
    }

    pub fn shortage<'a>(&self, claims: &[&'a Claim], speed: f64) -> Option<Shortage> {
        let Limits { fetching, policy, .. } = &self.limits;
        let bytes_per_s = claims.iter().map(|claim| claim.bytes_per_s()).sum();
        let Some(lookahead) = fetching.admissible(self.limits.buffer_bytes(), bytes_per_s) else {
            return Some(Shortage::Disks);
        };
        let is_remote = self.disks.iter().all(|disk| disk.model.is_remote());
        let terms = lookahead.terms(if is_remote { policy.remote_share() } else { policy.reserved_share() });
        let (cached, claims): (Vec<&Claim>, Vec<&Claim>) =
            claims.iter().partition(|claim| claim.is_cached && self.cache.is_some());
        if let Some(cache) = &self.cache {
            let streams =
                Vec::from_iter(cached.iter().map(|claim| admission::Stream { demand: &claim.demand, only_disk: None }));
            let disk = admission::Disk { model: &cache.model, slowdown: trusted_slowdown(cache) };
            if !admission::admits(&[disk], &streams, &terms) {
                return Some(Shortage::Cache);
            }
        }
        let stream = |claim: &&'a Claim| admission::Stream {
            demand: &claim.demand,
            only_disk: self.disks.iter().position(|disk| Some(disk.id) == claim.only_disk),
        };
        let streams: Vec<_> = claims.iter().map(stream).collect();
        let models: Vec<DiskModel> = self.disks.iter().map(|disk| model_for(disk, &claims)).collect();
        let disks = models
            .iter()
            .zip(&self.disks)
            .map(|(model, disk)| admission::Disk { model, slowdown: trusted_slowdown(disk) / speed });
        (!admission::admits(&disks.collect::<Vec<_>>(), &streams, &terms)).then_some(Shortage::Disks)
    }
}

/// A copy of what decides how many more streams fit, so that the long search need not hold up the controller.
pub struct Headroom {
    pub(super) capacity: Capacity,
    pub(super) admitted: Vec<Claim>,
    pub(super) speed: f64,
}

impl Headroom {
    /// The mean of the admitted streams, or a usual rate if there are none.
    pub fn typical_bits_per_s(&self) -> u64 {
        let bits_per_s = 8.0 * self.admitted.iter().map(Claim::bytes_per_s).sum::<f64>();
        (bits_per_s as u64).checked_div(self.admitted.len() as u64).unwrap_or(USUAL_BITS_PER_S as u64)
    }

    /// How many more streams of a rate would be admitted, up to 10,000.
    pub fn streams(&self, bits_per_s: u64) -> u64 {
        let further = Claim::anywhere(Claim::usual_demand(bits_per_s as f64 / 8.0));
        let fits = |&count: &usize| {
            self.capacity.carries(&Vec::from_iter(self.admitted.iter().chain(repeat_n(&further, count))), self.speed)
        };
        Vec::from_iter(1..=MAX_ROOM).partition_point(fits) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fetching::Fetching;
    use crate::policy::Policy;

    #[test]
    fn fewer_streams_fit_the_further_in_their_files_lie() {
        const BYTES: u64 = 1 << 42;
        let seek_s: [f64; 16] = std::array::from_fn(|point| 0.001 * (point + 1) as f64);
        let bytes_per_s: [f64; 16] = std::array::from_fn(|zone| 2.5e8 - 8e6 * zone as f64);
        let model = DiskModel::measured(BYTES, 0.008, 1e-4, &seek_s, &bytes_per_s).into();
        let disks = vec![WorkingDisk { id: 0, model, occupied: 0..BYTES, slowdown: 1.0 }];
        let limits =
            Limits { memory_bytes: (1 << 32) / 15 * 16, fetching: Fetching::default(), policy: Policy::default() };
        let (capacity, demand) = (Capacity { limits, disks, cache: None }, || Demand::independent(3e6, 1e6));
        let within =
            |bytes| Claim::of_file(demand(), Placement { only_disk: None, runs: Box::new([(0, bytes)].into_iter()) });
        let [outer, anywhere, inner] = [within(0..BYTES / 8), Claim::anywhere(demand()), within(BYTES / 8 * 7..BYTES)]
            .map(|claim| (1..).take_while(|&count| capacity.carries(&vec![&claim; count], 1.0)).count());
        assert!(outer > anywhere + 5 && anywhere > inner + 5, "{outer} {anywhere} {inner}");
    }
}
