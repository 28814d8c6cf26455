//! Whether a pool can carry its streams, and how many more.

use serde::{Deserialize, Serialize};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::units::{BLOCK, DiskId};
use tactfs_qos::admission::{self, Demand, Terms};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Fetching;

use crate::engine::Engine;
use crate::reservation::Stream;
use crate::state::State;

/// What room is reckoned for while nothing plays.
const USUAL_BITS_PER_S: u64 = 25_000_000;
/// The standard deviation of a film's fragment sizes, over their mean.
const USUAL_VARIATION: f64 = 0.3;
const MAX_ROOM: usize = 10_000;

/// How many more streams of a rate would be admitted, up to 10,000.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Room {
    pub streams: u64,
    pub bits_per_s: u64,
}

/// All that admission asks of a pool. It is a copy, so that a long search need not hold the lock.
pub(crate) struct Capacity {
    buffer_bytes: u64,
    fetching: Fetching,
    reserved_share: f64,
    /// Those that work, with their slowdown.
    disks: Vec<(DiskId, DiskModel, f64)>,
}

impl Capacity {
    /// Whether memory and every disk could carry `streams`, if the disks were `speed` times as fast as measured.
    pub fn carries<'a>(&self, streams: impl Iterator<Item = (&'a Demand, Option<DiskId>)>, speed: f64) -> bool {
        let index_of = |only_disk| self.disks.iter().position(|(id, ..)| Some(*id) == only_disk);
        let streams: Vec<_> =
            streams.map(|(demand, only_disk)| admission::Stream { demand, only_disk: index_of(only_disk) }).collect();
        let bytes_per_s = streams.iter().map(|stream| stream.demand.mean_bytes_per_round()).sum();
        let Some(lookahead) = self.fetching.admissible(self.buffer_bytes, bytes_per_s) else { return false };
        let disks = self.disks.iter().map(|(_, model, slowdown)| admission::Disk { model, slowdown: slowdown / speed });
        let terms = Terms {
            window_rounds: lookahead.window_rounds,
            interactive_share: self.reserved_share,
            ..Terms::default()
        };
        admission::admits(&disks.collect::<Vec<_>>(), &streams, &terms)
    }
}

impl State {
    fn working_disks(&self) -> impl Iterator<Item = DiskId> {
        self.pool.disks().filter(|(id, member)| member.holds_data && !self.offline.contains(id)).map(|(id, _)| id)
    }

    pub fn capacity(&self) -> Capacity {
        let describe = |id| {
            let (disk, occupied) = (self.disks.get(id), self.allocator.occupied_on(id));
            (id, disk.model.confined_to(occupied.start * BLOCK..occupied.end * BLOCK), disk.slowdown().max(1.0))
        };
        Capacity {
            buffer_bytes: self.budget.buffer_bytes(),
            fetching: self.fetching,
            reserved_share: self.policy.reserved_share(),
            disks: self.working_disks().map(describe).collect(),
        }
    }
}

impl Engine {
    /// With no rate given, for streams like those that are playing.
    pub fn room(&self, bits_per_s: Option<u64>) -> Room {
        let state = self.lock();
        let (capacity, speed) = (state.capacity(), state.reservations.speed_to_count_on(state.clock.now_s()));
        let admitted: Vec<Stream> = state.reservations.admitted().map(|(_, stream)| stream.clone()).collect();
        let mean_bits_per_s = (8.0 * state.reservations.admitted_bytes_per_s) as u64 / admitted.len().max(1) as u64;
        drop(state);

        let bits_per_s = bits_per_s.unwrap_or(if admitted.is_empty() { USUAL_BITS_PER_S } else { mean_bits_per_s });
        let bytes_per_s = bits_per_s as f64 / 8.0;
        let further = Demand::independent(bytes_per_s, USUAL_VARIATION * bytes_per_s);
        let fits = |&count: &usize| {
            let more = std::iter::repeat_n((&further, None), count);
            capacity.carries(admitted.iter().map(Stream::claim).chain(more), speed)
        };
        Room { streams: Vec::from_iter(1..=MAX_ROOM).partition_point(fits) as u64, bits_per_s }
    }

    /// Of the working disks that hold data, each with its size in bytes.
    pub fn calibrations(&self) -> Vec<(u64, Calibration)> {
        let state = self.lock();
        let disks = state.working_disks().map(|id| state.disks.get(id));
        disks.map(|disk| (disk.model.size_bytes(), disk.calibration.clone())).collect()
    }
}
