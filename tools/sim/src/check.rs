//! Refuses, before it runs, what cannot be simulated.

use std::ops::RangeInclusive;

use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::{Ahead, MAX_AHEAD_ROUNDS, MAX_BUFFER_DISCOUNT};

use crate::error::Error;
use crate::media::Media;
use crate::refill::{Period, SHORTEST_ROUND_S};
use crate::scenario::{Scenario, Server};

pub const MAX_DISKS: usize = 1000;
pub const MAX_STREAMS: usize = 100_000;
const MAX_ROUNDS: u64 = 10_000_000;
/// Of [`Scenario::work`]: a few minutes.
#[doc(hidden)]
pub const MAX_WORK: f64 = 4e8;
/// The pieces of a long transfer count as one request for so many bytes. Fewer would refuse runs that scripts rely on.
const BYTES_PER_WORK: f64 = 1_048_576.0;
const MAX_BYTES: f64 = 1e10;
/// A scheduler's pass over its queue costs as much as the rest of a request when it gets this many requests a second.
const COSTLY_REQUESTS_PER_S: f64 = 100.0;

fn within(what: &'static str, value: f64, range: RangeInclusive<f64>) -> Result<(), Error> {
    if range.contains(&value) { Ok(()) } else { Err(Error::Range { what, least: *range.start(), most: *range.end() }) }
}

fn mean_bytes_per_s(model: &DiskModel) -> f64 {
    model.size_bytes() as f64 / model.transfer_s(0, model.size_bytes())
}

impl Scenario {
    /// Everything that [`run`](crate::run()) can tell before it starts.
    pub fn check(&self) -> Result<(), Error> {
        self.check_values()?;
        self.check_load()?;
        match self.work() / MAX_WORK {
            ..=1.0 => Ok(()),
            excess => Err(Error::TooLong { most_rounds: (self.rounds as f64 / excess) as u64 }),
        }
    }

    pub(crate) fn check_values(&self) -> Result<(), Error> {
        within("the number of disks", self.disks.len() as f64, 1.0..=MAX_DISKS as f64)?;
        self.disks.iter().try_for_each(|disk| within("a disk's bytes", disk.size_bytes() as f64, 1e7..=1e16))?;
        within("the number of streams", self.streams as f64, 0.0..=MAX_STREAMS as f64)?;
        within("the number of rounds", self.rounds as f64, 1.0..=MAX_ROUNDS as f64)?;
        within("the kinds of media", self.media.len() as f64, 1.0..=MAX_STREAMS as f64)?;
        for media in &self.media {
            within("the mean bytes of a fragment", media.bytes_per_s(), 1.0..=MAX_BYTES)?;
            if let Media::Modelled { mean_bytes, sd_bytes, scene_s } = *media {
                within("the standard deviation of a fragment's bytes", sd_bytes, 0.0..=10.0 * mean_bytes)?;
                within("the seconds of a scene", scene_s, 1.0..=3600.0)?;
            }
        }
        within("the seconds of a title", self.title_s.into(), 1.0..=1e6)?;
        within("the rate of small requests", self.small.per_s(), 0.0..=1e6)?;
        within("the number of outstanding small requests", self.small.outstanding().into(), 0.0..=2000.0)?;
        within("the mean bytes of a small request", self.small.mean_bytes, 1.0..=MAX_BYTES)?;
        within("the standard deviation of a small request's bytes", self.small.sd_bytes, 0.0..=MAX_BYTES)?;
        within("the number of copiers", self.copiers.into(), 0.0..=64.0)?;
        within("the buffer discount", self.buffer_discount, 0.0..=MAX_BUFFER_DISCOUNT)?;
        within("the stripe", self.stripe.unwrap_or(1).into(), 1.0..=1e6)?;
        if let Some(Ahead::Immediate(rounds) | Ahead::Delay(rounds)) = self.ahead {
            within("the rounds of look-ahead", rounds.into(), 0.0..=MAX_AHEAD_ROUNDS.into())?;
        }
        if self.replica.is_some() && self.disks.len() < 2 {
            return Err(Error::Conflict("two copies need at least two disks"));
        }
        if matches!(self.server(), Server::Refill(_)) && (self.copiers > 0 || self.replica.is_some()) {
            return Err(Error::Conflict("cscan with a read size has no copiers and no second copies; leave one out"));
        }
        Ok(())
    }

    /// The least that a small request can take, on average.
    fn small_s(&self, model: &DiskModel) -> f64 {
        model.position_s(0, 1) + self.small.mean_bytes / mean_bytes_per_s(model)
    }

    /// Refuses what no order of service could carry.
    pub(crate) fn check_load(&self) -> Result<(), Error> {
        let bytes_per_s: f64 = self.rates().sum();
        let streams = bytes_per_s / self.disks.iter().map(mean_bytes_per_s).sum::<f64>();
        let small = self.disks.iter().map(|model| self.small.per_s() * self.small_s(model));
        let (worst, small) = (small.clone().fold(0.0, f64::max), small.sum::<f64>() / self.disks.len() as f64);
        if streams + small >= 1.0 || worst >= 1.0 {
            return Err(Error::Overloaded { streams, small: worst });
        }
        let fits = match self.server() {
            Server::Refill(_) => {
                (0..self.disks.len()).all(|disk| Period::new(self, disk).is_admitted(self.buffer_discount))
            }
            _ => self.fetching().admissible(self.buffer_bytes(), bytes_per_s * self.fragment_s()).is_some(),
        };
        if fits { Ok(()) } else { Err(Error::Memory { memory_bytes: self.memory_bytes, streams: self.streams }) }
    }

    /// About how many requests a run serves, weighted for long queues. Each takes about a microsecond.
    #[doc(hidden)]
    pub fn work(&self) -> f64 {
        let (disks, streams) = (self.disks.len().max(1) as f64, self.streams as f64);
        let stream_requests = match self.server() {
            Server::Pull(_) => 2.0 * streams + self.rates().sum::<f64>() / BYTES_PER_WORK,
            Server::Push { .. } => streams / self.fragment_s(),
            Server::Refill(_) => {
                streams / SHORTEST_ROUND_S.max(Period::new(self, 0).longest_s / 4.0) + disks / SHORTEST_ROUND_S
            }
        };
        let others = |model: &DiskModel| {
            let saturated = f64::from(self.small.outstanding().min(1)) / self.small_s(model).max(1e-7);
            let copied = f64::from(self.copiers.min(1)) * mean_bytes_per_s(model) / BYTES_PER_WORK;
            1.0 / self.fragment_s() + self.small.per_s() + saturated + copied
        };
        let queued = stream_requests / disks + f64::from(self.small.outstanding() + 16 * self.copiers);
        let requests = stream_requests + self.disks.iter().map(others).sum::<f64>();
        self.rounds as f64 * requests * (1.0 + queued / COSTLY_REQUESTS_PER_S)
    }
}
