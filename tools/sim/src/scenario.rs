//! What to simulate.

use rand::prelude::*;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::{self, Ahead, Fetching};
use tactfs_qos::policy::{Kind, Policy};
use tactfs_qos::read_size::ReadSize;
use tactfs_qos::replica::Replica;

use crate::media::Media;
use crate::small::SmallLoad;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub disks: Vec<DiskModel>,
    /// On all disks together. All of them play, whatever admission would say.
    pub streams: usize,
    /// Stream `n` plays entry `n`, going round the list as often as needed.
    pub media: Vec<Media>,
    /// When a title ends, its viewer starts another somewhere else on the disks.
    pub title_s: u32,
    pub small: SmallLoad,
    /// Sequential readers on each disk that take whatever they can get.
    pub copiers: u32,
    pub policy: Policy,
    /// `None` runs the policy as it was published: for the papers' policies, with every fragment at a random place.
    pub ahead: Option<Ahead>,
    /// With `cscan` and no `ahead`, this selects the server of To and Hamidzadeh. Otherwise it acts as on a mount.
    pub read_size: Option<ReadSize>,
    /// The part of the memory that admission leaves out.
    pub buffer_discount: f64,
    /// The declustering unit: fragments for each turn on a disk. `None` keeps each title on one disk.
    pub stripe: Option<u32>,
    /// How to choose between two copies. `None` keeps only one.
    pub replica: Option<Replica>,
    /// As a mount's `cache`.
    pub memory_bytes: u64,
    /// Seconds of simulated time.
    pub rounds: u64,
    pub seed: u64,
}

/// Who decides when a stream's data is requested.
#[derive(Clone, Copy)]
pub(crate) enum Server {
    /// Players read, and are fetched ahead of, as on a mount.
    Pull(Fetching),
    /// A fixed number of rounds ahead, for all streams at the start of each round.
    Push { ahead: Ahead, is_scattered: bool },
    /// Each stream's buffer is refilled in turn.
    Refill(ReadSize),
}

/// Each source of chance has its own numbers, so that policies are compared on the same load.
#[derive(Clone, Copy)]
pub(crate) enum Chance {
    Sizes,
    Places,
    Small,
    Rotation,
}

impl Scenario {
    /// With a mount's defaults, and no other load.
    pub fn new(disks: Vec<DiskModel>, streams: usize, media: Media) -> Self {
        Self {
            memory_bytes: (disks.len() as u64 * (512 << 20)).max(1 << 30),
            disks,
            streams,
            media: vec![media],
            title_s: 1200,
            small: SmallLoad::default(),
            copiers: 0,
            policy: Policy::default(),
            ahead: None,
            read_size: None,
            buffer_discount: 0.0,
            stripe: Some(1),
            replica: None,
            rounds: 2000,
            seed: 1,
        }
    }

    /// The read size that will act: ZROT and OPT fall back to MAX where the platter's angle cannot be used.
    #[doc(hidden)]
    pub fn read_size_in_effect(&self) -> Option<ReadSize> {
        match self.server() {
            Server::Refill(read_size) if self.disks.iter().any(DiskModel::knows_angle) => Some(read_size),
            Server::Push { .. } => self.read_size.map(|_| ReadSize::Nom),
            _ => self.read_size.map(|read_size| if read_size.needs_angle() { ReadSize::Max } else { read_size }),
        }
    }

    pub(crate) fn server(&self) -> Server {
        match (self.ahead.or(self.policy.deferral()), self.read_size) {
            (None, Some(read_size)) if self.policy.kind() == Kind::Cscan => Server::Refill(read_size),
            _ => match self.fetching() {
                fetching @ Fetching { ahead: Ahead::Adaptive, .. } => Server::Pull(fetching),
                Fetching { ahead, .. } => {
                    let is_scattered = self.ahead.is_none() && self.stripe == Some(1) && self.replica.is_none();
                    Server::Push { ahead, is_scattered }
                }
            },
        }
    }

    pub(crate) fn fetching(&self) -> Fetching {
        let unasked = if self.read_size.is_some() { Ahead::Adaptive } else { self.policy.own_ahead() };
        Fetching {
            ahead: self.ahead.or(self.policy.deferral()).unwrap_or(unasked),
            read_size: self.read_size.unwrap_or(ReadSize::Max),
            buffer_discount: self.buffer_discount,
        }
    }

    /// The playing time of one fragment.
    pub(crate) fn fragment_s(&self) -> f64 {
        if matches!(self.server(), Server::Push { .. }) { self.policy.round_s() } else { 1.0 }
    }

    pub(crate) fn media_of(&self, stream: usize) -> &Media {
        &self.media[stream % self.media.len()]
    }

    /// The mean rate of each stream.
    pub(crate) fn rates(&self) -> impl Iterator<Item = f64> + Clone + use<> {
        let rates: Vec<f64> = self.media.iter().take(self.streams).map(Media::bytes_per_s).collect();
        rates.into_iter().cycle().take(self.streams)
    }

    pub(crate) fn buffer_bytes(&self) -> u64 {
        fetching::buffer_bytes(self.memory_bytes)
    }

    /// Viewers arrive during this time, and other work is not measured until it is over.
    pub(crate) fn warm_up_s(&self) -> f64 {
        let length_s = self.rounds as f64;
        (0.02 * length_s).max(8.0).min(length_s / 4.0)
    }

    pub(crate) fn random(&self, chance: Chance, index: usize) -> SmallRng {
        let stream = (index as u64) << 2 | chance as u64;
        SmallRng::seed_from_u64(SmallRng::seed_from_u64(self.seed).next_u64() ^ stream)
    }
}
