//! The small requests that someone is waiting for, which the papers call discrete or aperiodic.

use rand::prelude::*;
use rand_distr::{Exp1, StandardNormal};
use tactfs_qos::request::{Class, Operation, Request};

use crate::error::Error;

/// A disk that has this many seconds of arrivals waiting is taken never to catch up.
const LONGEST_WAIT_S: f64 = 30.0;
const MOST_WAITING: usize = 10_000;

/// On each disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrivals {
    Poisson {
        per_s: f64,
    },
    /// Each is replaced as it completes, to find the most that a disk can serve.
    Saturated {
        outstanding: u32,
    },
}

/// Sizes are normal, and at least one byte. Places are uniform over the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SmallLoad {
    pub arrivals: Arrivals,
    pub mean_bytes: f64,
    pub sd_bytes: f64,
}

impl Default for SmallLoad {
    fn default() -> Self {
        Self::poisson(0.0, 50_000.0, 25_000.0)
    }
}

impl SmallLoad {
    pub fn poisson(per_s: f64, mean_bytes: f64, sd_bytes: f64) -> Self {
        Self { arrivals: Arrivals::Poisson { per_s }, mean_bytes, sd_bytes }
    }

    pub(crate) fn per_s(&self) -> f64 {
        if let Arrivals::Poisson { per_s } = self.arrivals { per_s } else { 0.0 }
    }

    pub(crate) fn outstanding(&self) -> u32 {
        if let Arrivals::Saturated { outstanding } = self.arrivals { outstanding } else { 0 }
    }
}

/// One disk's.
pub(crate) struct SmallSource {
    load: SmallLoad,
    disk_bytes: u64,
    random: SmallRng,
    waiting: usize,
}

impl SmallSource {
    pub fn new(load: SmallLoad, disk_bytes: u64, random: SmallRng) -> Self {
        Self { load, disk_bytes, random, waiting: 0 }
    }

    /// Until the next arrival; endless if there are none.
    pub fn gap_s(&mut self) -> f64 {
        if self.load.per_s() > 0.0 { self.random.sample::<f64, _>(Exp1) / self.load.per_s() } else { f64::INFINITY }
    }

    pub fn arrive(&mut self, now_s: f64) -> Result<Request, Error> {
        self.waiting += 1;
        let most = (100 + (LONGEST_WAIT_S * self.load.per_s()) as usize).min(MOST_WAITING);
        if self.waiting > most + self.load.outstanding() as usize {
            return Err(Error::Unstable { waiting: most, after_s: now_s });
        }
        let bytes = self.load.mean_bytes + self.load.sd_bytes * self.random.sample::<f64, _>(StandardNormal);
        let bytes = (bytes as u64).clamp(1, self.disk_bytes);
        let offset = self.random.random_range(0..=self.disk_bytes - bytes);
        Ok(Request { operation: Operation::Read, offset, bytes, class: Class::Interactive })
    }

    /// Returns whether another arrives in its place.
    pub fn depart(&mut self) -> bool {
        self.waiting -= 1;
        self.load.outstanding() > 0
    }
}
