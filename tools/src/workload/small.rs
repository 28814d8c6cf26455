//! Small requests that somebody waits for: posters, and a database's commits. Each returns its waits in seconds.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use rand::prelude::*;

use super::clip::fill_with_noise;
use super::clock::Clock;
use super::library::{Item, Library};

const MAX_READS_AT_ONCE: usize = 128;
pub(super) const DATABASE_BYTES: u64 = 1 << 20;
const COMMIT_BYTES: usize = 4096;
const COMMIT_INTERVAL_S: f64 = 0.2;

/// Reads that arrive whether or not earlier ones have been answered, so a slow filesystem does not lighten its load.
pub(super) struct Arrivals<'a> {
    schedule: Vec<(f64, &'a Item)>,
    next: AtomicUsize,
}

impl<'a> Arrivals<'a> {
    pub fn new(library: &'a Library) -> Self {
        // Given their number, Poisson arrivals are independent and uniform.
        let mut random = StdRng::seed_from_u64(0);
        let length_s = f64::from(library.load.seconds);
        let mut schedule: Vec<_> =
            library.posters.iter().map(|item| (random.random_range(0.0..length_s), item)).collect();
        schedule.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { schedule, next: AtomicUsize::new(0) }
    }

    pub fn threads(&self) -> usize {
        self.schedule.len().min(MAX_READS_AT_ONCE)
    }

    pub fn serve(&self, clock: &Clock) -> Result<Vec<f64>> {
        let mut waits_s = Vec::new();
        while let Some(&(arrival_s, Item { path, contents })) =
            self.schedule.get(self.next.fetch_add(1, Ordering::Relaxed))
            && clock.sleep_until(arrival_s)
        {
            let found = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
            waits_s.push(clock.now_s() - arrival_s);
            let mut expected = vec![0; contents.size_bytes() as usize];
            contents.fill(0, &mut expected);
            ensure!(found == expected, "{path:?} has wrong bytes");
        }
        Ok(waits_s)
    }
}

/// Writes a page and fsyncs it, round and round a log.
pub(super) fn commit(clock: &Clock, library: &Library, number: usize) -> Result<Vec<f64>> {
    let path = library.scratch_path(number, "database");
    let commit = || -> io::Result<Vec<f64>> {
        let (file, mut page, mut waits_s) = (File::create(&path)?, [0; COMMIT_BYTES], Vec::new());
        loop {
            let (position, begin_s) = ((waits_s.len() * COMMIT_BYTES) as u64, clock.now_s());
            fill_with_noise(number as u64, position, &mut page);
            file.write_all_at(&page, position % DATABASE_BYTES)?;
            file.sync_all()?;
            waits_s.push(clock.now_s() - begin_s);
            if !clock.sleep_until(begin_s + COMMIT_INTERVAL_S) || !clock.is_running() {
                return Ok(waits_s);
            }
        }
    };
    commit().with_context(|| format!("cannot write {path:?}"))
}
