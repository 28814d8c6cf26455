//! That server's admission test: the longest that a round can take, and the buffers that must last for it.
//!
//! The paper refers elsewhere for this. Here every stream is charged its part of a sweep and a whole revolution.

use tactfs_qos::read_size::{Buffer, fits_discounted};

use crate::scenario::Scenario;

pub(super) const SECTOR_BYTES: u64 = 512;
/// Rounds on a disk with no seek cost would otherwise take no time.
pub(crate) const SHORTEST_ROUND_S: f64 = 0.02;

/// The streams of one disk, with their rates.
pub(super) fn streams_on(scenario: &Scenario, disk: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
    scenario.rates().enumerate().skip(disk).step_by(scenario.disks.len())
}

pub(crate) struct Period {
    /// Endless if the streams play faster than the disk reads.
    pub longest_s: f64,
    overhead_s: f64,
    disk_bytes_per_s: f64,
    pub required_bytes: f64,
    /// Every disk has the same part of the memory.
    memory_bytes: u64,
}

impl Period {
    pub fn new(scenario: &Scenario, disk: usize) -> Self {
        let (model, rates) = (&scenario.disks[disk], streams_on(scenario, disk).map(|(_, bytes_per_s)| bytes_per_s));
        let count = rates.clone().count().max(1) as f64;
        let overhead_s =
            model.overhead_s() + model.seek_s(1.0 / count) + model.seek_s(1.0) / count + model.rotation_s();
        let disk_bytes_per_s = model.zones().iter().map(|zone| zone.bytes_per_s).fold(f64::INFINITY, f64::min);
        let spare = (1.0 - rates.clone().sum::<f64>() / disk_bytes_per_s).max(0.0);
        let longest_s = (count * overhead_s).max(4.0 * SHORTEST_ROUND_S) / spare;
        let memory_bytes = scenario.memory_bytes / scenario.disks.len() as u64;
        let period = Self { longest_s, overhead_s, disk_bytes_per_s, required_bytes: 0.0, memory_bytes };
        Self { required_bytes: rates.map(|bytes_per_s| period.minimum_bytes(bytes_per_s)).sum(), ..period }
    }

    /// What a stream plays in the longest round and in its own service.
    fn minimum_bytes(&self, bytes_per_s: f64) -> f64 {
        bytes_per_s * (self.longest_s * (1.0 + bytes_per_s / self.disk_bytes_per_s) + self.overhead_s)
    }

    pub(super) fn transfer_s(&self, sectors: u64) -> f64 {
        (sectors * SECTOR_BYTES) as f64 / self.disk_bytes_per_s
    }

    pub fn is_admitted(&self, discount: f64) -> bool {
        fits_discounted(self.required_bytes, self.memory_bytes, discount)
    }

    /// All of the memory is handed out, in proportion to need.
    pub(super) fn buffer(&self, bytes_per_s: f64) -> Buffer {
        let sectors = |bytes: f64| (bytes / SECTOR_BYTES as f64).ceil() as u64;
        let minimum_bytes = self.minimum_bytes(bytes_per_s);
        Buffer {
            capacity_sectors: sectors(minimum_bytes / self.required_bytes * self.memory_bytes as f64),
            filled_sectors: 0,
            nominal_sectors: sectors(bytes_per_s * self.longest_s),
            minimum_sectors: sectors(minimum_bytes),
        }
    }
}
