//! The output of `tactfs inspect --json`, checked against the raw disks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Deserialize;

use crate::command::{Run, tactfs};
use crate::pool::Pool;

#[derive(Debug, Deserialize, PartialEq)]
pub struct Layout {
    pub duration_s: Option<f64>,
    pub fragments: Vec<Fragment>,
}

#[derive(Debug, Deserialize, PartialEq)]
pub struct Fragment {
    pub start_s: Option<f64>,
    pub offset: usize,
    pub length: usize,
    pub copies: Vec<Location>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
pub struct Location {
    pub disk: usize,
    pub disk_offset: u64,
}

impl Layout {
    pub fn of(path: &Path) -> Self {
        serde_json::from_str(&tactfs("inspect").arg(path).arg("--json").succeeds()).unwrap()
    }

    pub fn disks_used(&self) -> usize {
        self.fragments.iter().map(|fragment| fragment.copies[0].disk).collect::<BTreeSet<_>>().len()
    }

    /// What two files with the same contents should have in common, wherever they lie.
    pub fn cuts(&self) -> Vec<(Option<f64>, usize, usize)> {
        self.fragments.iter().map(|fragment| (fragment.start_s, fragment.offset, fragment.length)).collect()
    }

    /// Checks that the fragments cover `contents`, and that each lies in one piece where it is said to.
    #[track_caller]
    pub fn assert_contiguous(&self, pool: &Pool, contents: &[u8]) {
        let mut covered = 0;
        for fragment in &self.fragments {
            assert_eq!(fragment.offset, covered, "a gap before {fragment:?}");
            covered += fragment.length;
            let (Location { disk, disk_offset }, mut stored) = (fragment.copies[0], vec![0; fragment.length]);
            File::open(&pool.disks[disk]).unwrap().read_exact_at(&mut stored, disk_offset).unwrap();
            assert!(stored == contents[fragment.offset..covered], "the disk does not hold {fragment:?}");
        }
        assert_eq!(covered, contents.len());
    }

    #[track_caller]
    pub fn assert_round_robin(&self, disks: usize, seconds_per_turn: usize) {
        let first_disk = self.fragments[0].copies[0].disk;
        for fragment in &self.fragments {
            let turn = fragment.start_s.expect("a timed file") as usize / seconds_per_turn;
            assert_eq!(fragment.copies[0].disk, (first_disk + turn) % disks, "{fragment:?} is out of turn in {self:?}");
        }
    }

    /// Checks that on each disk every fragment starts where the one before it ends.
    #[track_caller]
    pub fn assert_adjoining(&self) {
        let mut ends = BTreeMap::new();
        for fragment in &self.fragments {
            let Location { disk, disk_offset } = fragment.copies[0];
            let previous_end = ends.insert(disk, disk_offset + fragment.length as u64);
            assert!(previous_end.is_none_or(|end| end == disk_offset), "{fragment:?} does not adjoin in {self:?}");
        }
    }
}

/// Checks everything that is promised of a settled film's place on the disks.
#[track_caller]
pub fn assert_striped(pool: &Pool, path: &Path) -> Layout {
    let layout = Layout::of(path);
    layout.assert_contiguous(pool, &fs::read(path).unwrap());
    layout.assert_round_robin(pool.disks.len(), 1);
    layout.assert_adjoining();
    layout
}
