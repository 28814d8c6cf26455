//! What a media server does to its disks, made of plain file calls so that it runs on any filesystem.
//!
//! A [`Library`] holds the files. A [`Load`] says who uses them; every user is a thread, and all share one clock.

mod bulk;
mod clip;
mod clock;
mod library;
mod load;
mod player;
mod recorder;
mod report;
mod small;

use std::thread::{self, Scope};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use clock::Clock;
pub use library::{Library, check_free_space};
pub use load::Load;
pub use player::{Original, Title};
pub use report::Report;
use report::{Latency, Recordings, Streams};

impl Load {
    /// The most that a run's own writing takes up at once.
    pub fn scratch_bytes(&self) -> u64 {
        self.writers as u64 * bulk::BYTES_PER_WRITER
            + self.recorders as u64 * u64::from(self.seconds) * self.bits_per_s / 8
            + self.cameras as u64 * recorder::bytes_per_camera(self.seconds)
            + self.fsync_writers as u64 * small::DATABASE_BYTES
    }
}

/// Starts `count` threads that each do `work` with their number. Returns what waits for their results.
fn start<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    clock: &'scope Clock,
    count: usize,
    work: impl Fn(usize) -> Result<T> + Copy + Send + 'scope,
) -> impl FnOnce() -> Result<Vec<T>> {
    let spawn = |number| {
        let run = move || work(number).inspect_err(|_| clock.abandon());
        thread::Builder::new().spawn_scoped(scope, run).inspect_err(|_| clock.abandon())
    };
    let threads: std::io::Result<Vec<_>> = (0..count).map(spawn).collect();
    || {
        let threads = threads.context("cannot start so many threads; ask for a lighter load")?;
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    }
}

/// Plays `titles` beside the rest of the library's load.
pub fn run(library: &Library, titles: &[Title]) -> Result<Report> {
    // Every thread holds a file open, and the usual soft limit is 1024.
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let load = &library.load;
    let arrivals = &small::Arrivals::new(library);
    let clock = &Clock::start(load.seconds);
    let report = thread::scope(|scope| -> Result<Report> {
        let play = |number: usize| player::play(clock, &titles[number], number as f64 / titles.len() as f64);
        let players = start(scope, clock, titles.len(), play);
        let recorders = start(scope, clock, load.recorders, |number| recorder::record(clock, library, number));
        let cameras = start(scope, clock, load.cameras, |number| recorder::store_segments(clock, library, number));
        let small_reads = start(scope, clock, arrivals.threads(), |_| arrivals.serve(clock));
        let readers = start(scope, clock, load.readers, |number| bulk::copy_out(clock, library, number));
        let writers = start(scope, clock, load.writers, |number| bulk::copy_in(clock, library, number));
        let seeders = start(scope, clock, load.seeders, |number| bulk::seed(clock, library, number));
        let probers = start(scope, clock, load.probers, |number| bulk::probe(clock, library, number));
        let fsyncs = start(scope, clock, load.fsync_writers, |number| small::commit(clock, library, number));
        let total = |rates: Vec<f64>| rates.into_iter().reduce(|sum, rate| sum + rate);
        Ok(Report {
            seconds: load.seconds,
            streams: Streams::of(&players()?),
            recorders: Recordings::of(&recorders()?),
            cameras: Recordings::of(&cameras()?),
            small_reads: Latency::of(small_reads()?.concat()),
            copy_out_bytes_per_s: total(readers()?),
            copy_in_bytes_per_s: total(writers()?),
            seeder_reads_per_s: total(seeders()?),
            probes_per_s: total(probers()?),
            fsyncs: Latency::of(fsyncs()?.concat()),
        })
    });
    crate::interrupt::check()?;
    report
}
