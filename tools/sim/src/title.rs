//! Where a stream's fragments lie, and which copy of each is read.
//!
//! A title's fragments on one disk adjoin, from a random place. Units of fragments go to each disk in turn, from a random
//! first, and a second copy goes to the next disk.

use std::collections::VecDeque;

use rand::prelude::*;
use tactfs_qos::replica::Load;

use crate::media::Sizes;
use crate::pool::Pool;
use crate::scenario::{Chance, Scenario};

/// By the time that a title returns to a disk after this many others, nothing of it is left in that disk's queue.
const REMEMBERED_DISKS: usize = 24;

pub(crate) struct Fragment {
    pub disk: usize,
    pub offset: u64,
    pub bytes: u64,
}

/// What each disk has been asked for in the present round.
pub(crate) struct RoundBytes(Vec<(u64, u64)>);

impl RoundBytes {
    pub fn new(disks: usize) -> Self {
        Self(vec![(0, 0); disks])
    }

    fn of(&mut self, disk: usize, round: u64) -> &mut u64 {
        let (counted, bytes) = &mut self.0[disk];
        if std::mem::replace(counted, round) != round {
            *bytes = 0;
        }
        bytes
    }
}

/// The titles that one stream plays, one after another.
pub(crate) struct Titles<'a> {
    scenario: &'a Scenario,
    sizes: Sizes<'a>,
    random: SmallRng,
    whole_fragments: u32,
    /// Of the present title.
    pub fragments: u32,
    first_disk: usize,
    /// Where its next fragment goes, on each disk that it has lately used.
    ends: VecDeque<(usize, u64)>,
    has_changed_over: bool,
}

impl<'a> Titles<'a> {
    pub fn new(scenario: &'a Scenario, stream: usize) -> Self {
        let (fragment_s, mut random) = (scenario.fragment_s(), scenario.random(Chance::Places, stream));
        let whole_fragments = (f64::from(scenario.title_s) / fragment_s).ceil() as u32;
        Self {
            scenario,
            sizes: Sizes::new(scenario.media_of(stream), fragment_s, scenario.random(Chance::Sizes, stream)),
            whole_fragments,
            // Viewers are at all stages of their first titles, so that they do not all change together.
            fragments: random.random_range(1..=whole_fragments),
            first_disk: random.random_range(0..scenario.disks.len()),
            random,
            ends: VecDeque::new(),
            has_changed_over: false,
        }
    }

    pub fn begin_next(&mut self) {
        self.fragments = self.whole_fragments;
        self.first_disk = self.random.random_range(0..self.scenario.disks.len());
        self.ends.clear();
    }

    /// The next fragment, at a place of its own on `disk`.
    pub fn scatter(&mut self, disk: usize) -> Fragment {
        self.ends.clear();
        let bytes = self.sizes.next_bytes();
        self.append(disk, bytes)
    }

    /// The next fragment, which is number `index` of its title.
    pub fn place(&mut self, index: u32, round: u64, asked: &mut RoundBytes, pool: &Pool) -> Fragment {
        let (unit, disks) = (self.scenario.stripe.unwrap_or(u32::MAX), self.scenario.disks.len());
        let (disk, bytes) = ((self.first_disk + (index / unit) as usize) % disks, self.sizes.next_bytes());
        let mut fragment = self.append(disk, bytes);
        if let Some(replica) = self.scenario.replica {
            let second = self.append((disk + 1) % disks, bytes);
            let [first_load, second_load] = [disk, second.disk]
                .map(|disk| Load { backlog_s: pool.backlog_s(disk), round_bytes: *asked.of(disk, round) });
            let has_changed_over = self.has_changed_over && !index.is_multiple_of(unit);
            self.has_changed_over = replica.takes_second(first_load, second_load, has_changed_over);
            if self.has_changed_over {
                fragment = second;
            }
            *asked.of(fragment.disk, round) += bytes;
        }
        fragment
    }

    fn append(&mut self, disk: usize, bytes: u64) -> Fragment {
        let disk_bytes = self.scenario.disks[disk].size_bytes();
        let bytes = bytes.min(disk_bytes);
        let known = self.ends.iter().position(|&(other, _)| other == disk).and_then(|index| self.ends.remove(index));
        let offset = match known {
            Some((_, end)) if end + bytes <= disk_bytes => end,
            Some(_) => 0,
            None => self.random.random_range(0..=disk_bytes - bytes),
        };
        self.ends.truncate(REMEMBERED_DISKS - 1);
        self.ends.push_front((disk, offset + bytes));
        Fragment { disk, offset, bytes }
    }
}
