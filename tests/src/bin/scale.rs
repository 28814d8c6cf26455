//! Measures how time per operation and the daemon's memory grow with the size of the job.
//!
//! `scale [FACTOR [MOUNT_OPTIONS]]` runs each job at a tenth and at the whole of its size times FACTOR, each on a new
//! pool of images under TMPDIR. It needs root, ffmpeg, 15 GB of space, and `tactfs` built beside it:
//!
//!     cargo build --release --workspace && sudo target/release/scale
#![allow(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tactfs_fs::{Engine, Options};
use tactfs_layout::assembly::{Absence, NamedDevice, assemble};
use tactfs_layout::device::{Access, FileDevice, Mechanics, ModelledDisk};
use tactfs_tests::data::{KIB, MIB, noise};
use tactfs_tests::layout::Layout;
use tactfs_tests::pool::Pool;
use tactfs_tests::{clips, patience};

const FILES: f64 = 1e6;
const FILES_PER_DIRECTORY: usize = 1000;
const ENTRIES_IN_ONE_DIRECTORY: f64 = 1e5;
/// How many files, picked at random, are looked at and read.
const SAMPLED_FILES: usize = 50_000;
const FILM_S: f64 = 3.0 * 3600.0;
/// About 2 Mbit/s.
const FILM_CLIP: &str = "-s 160x120 -c:v mpeg2video -q:v 2 -c:a copy -f matroska";
const CLIP_S: f64 = 12.0;
const SEEKS: usize = 200;

/// A pool, and what has been measured on it.
struct Bench {
    pool: Pool,
    options: String,
    results: Vec<(&'static str, f64)>,
    peak_kib: u64,
    remount_s: f64,
}

impl Bench {
    fn new(options: &str) -> Self {
        let mut pool = Pool::on_images(&[16 * KIB; 4]);
        pool.mount_with(options);
        Self { pool, options: options.into(), results: Vec::new(), peak_kib: 0, remount_s: 0.0 }
    }

    fn time(&mut self, name: &'static str, operations: usize, work: impl FnOnce(&Pool)) {
        let start = Instant::now();
        work(&self.pool);
        self.results.push((name, start.elapsed().as_secs_f64() * 1e6 / operations as f64));
        self.peak_kib = self.peak_kib.max(self.pool.daemon_statistic("status", "VmHWM"));
    }

    /// Starts from a new mount, so that neither the kernel nor the daemon has anything cached.
    fn time_cold(&mut self, name: &'static str, operations: usize, work: impl FnOnce(&Pool)) {
        let start = Instant::now();
        self.pool.remount_with(&self.options);
        self.remount_s = self.remount_s.max(start.elapsed().as_secs_f64());
        self.time(name, operations, work);
    }

    /// Kills the daemon, and opens the pool as if its images were spinning disks.
    fn time_recovery(&mut self) {
        self.pool.crash();
        let modelled = |path: &PathBuf| {
            let image = Arc::new(FileDevice::open(path, Access::ReadWrite).unwrap());
            NamedDevice { path: path.clone(), device: Arc::new(ModelledDisk::new(image, Mechanics::HDD_7200)) }
        };
        let start = Instant::now();
        let assembly = assemble(self.pool.disks.iter().map(modelled).collect(), Absence::Refuse).unwrap();
        let engine = Engine::open(assembly, &Options::default()).unwrap();
        self.results.push(("open after a crash, ms", start.elapsed().as_secs_f64() * 1e3));
        engine.close().unwrap();
        self.pool.mount_with(&self.options);
    }

    fn finish(mut self) -> Vec<(&'static str, f64)> {
        self.pool.unmount();
        self.results.push(("slowest remount, ms", self.remount_s * 1e3));
        self.results.push(("peak resident, MiB", self.peak_kib as f64 / 1024.0));
        self.results
    }
}

fn small_files(bench: &mut Bench, count: usize, per_directory: usize) {
    let directories: Vec<_> = (0..count.div_ceil(per_directory)).map(|n| bench.pool.path(n.to_string())).collect();
    let path = |number: usize| directories[number / per_directory].join(format!("file-{number}.nfo"));
    let (mut paths, contents): (Vec<PathBuf>, _) = ((0..count).map(path).collect(), noise(1, KIB));

    bench.time("create, us", count, |pool| {
        directories.iter().for_each(|directory| fs::create_dir(directory).unwrap());
        paths.iter().for_each(|path| fs::write(path, &contents).unwrap());
        pool.settle();
    });
    bench.time_recovery();
    paths.shuffle(&mut SmallRng::seed_from_u64(1));
    let sample = &paths[..count.min(SAMPLED_FILES)];
    bench.time_cold("cold stat, us", sample.len(), |_| {
        sample.iter().for_each(|path| assert_eq!(path.metadata().unwrap().len(), KIB as u64));
    });
    bench.time_cold("list, us per entry", count, |_| {
        assert_eq!(directories.iter().flat_map(|directory| fs::read_dir(directory).unwrap()).count(), count);
    });
    bench.time_cold("read, us", sample.len(), |_| {
        sample.iter().for_each(|path| assert!(fs::read(path).unwrap() == contents))
    });
    bench.time_cold("delete, us", count, |pool| {
        directories.iter().for_each(|directory| fs::remove_dir_all(directory).unwrap());
        pool.settle();
    });
}

fn film(bench: &mut Bench, seconds: usize) {
    let (clip, loops, path) = (clips::path(FILM_CLIP), (seconds as f64 / CLIP_S).ceil(), bench.pool.path("film.mkv"));
    bench.pool.run(&format!("ffmpeg -v error -stream_loop {loops} -i {clip:?} -t {seconds} -c copy ../film.mkv"));
    let size = bench.pool.scratch.path("film.mkv").metadata().unwrap().len();
    bench.time("copy in, us per MiB", (size as usize).div_ceil(MIB), |pool| {
        pool.run("cp ../film.mkv .");
        pool.settle();
    });
    assert!((Layout::of(&path).duration_s.unwrap() - seconds as f64).abs() < 1.0);

    let mut piece = [0; 32 * KIB];
    bench.time_cold("open and first read, us", 1, |_| File::open(&path).unwrap().read_exact(&mut piece).unwrap());
    bench.time("seek and read, us", SEEKS, |_| {
        let (file, mut random) = (File::open(&path).unwrap(), SmallRng::seed_from_u64(1));
        for _ in 0..SEEKS {
            let offset = random.random_range(0..size - piece.len() as u64);
            file.read_exact_at(&mut piece, offset).unwrap();
        }
    });
    bench.time_cold("read all, us per MiB", (size as usize).div_ceil(MIB), |pool| {
        pool.run("cmp film.mkv ../film.mkv");
    });
}

fn compare(title: &str, full_size: f64, options: &str, job: fn(&mut Bench, usize)) {
    let sizes = [full_size / 10.0, full_size].map(|size| size.ceil() as usize);
    let [tenth, full] = sizes.map(|size| {
        let mut bench = Bench::new(options);
        job(&mut bench, size);
        bench.finish()
    });
    println!("{title:<28}{:>12}{:>12}{:>8}", sizes[0], sizes[1], "ratio");
    for ((name, small), (_, large)) in tenth.into_iter().zip(full) {
        println!("  {name:<26}{small:>12.1}{large:>12.1}{:>8.2}", large / small);
    }
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let factor = arguments.next().map_or(Some(1.0), |text| text.parse().ok().filter(|factor: &f64| *factor > 0.0));
    let Some(factor) = factor else {
        eprintln!("usage: scale [FACTOR [MOUNT_OPTIONS]]");
        std::process::exit(2);
    };
    let options = arguments.next().unwrap_or_default();
    patience::set_limit(Duration::from_secs(3600));
    compare("Files", FILES * factor, &options, |bench, count| small_files(bench, count, FILES_PER_DIRECTORY));
    compare("Entries in one directory", ENTRIES_IN_ONE_DIRECTORY * factor, &options, |bench, count| {
        small_files(bench, count, count)
    });
    compare("Seconds of film", FILM_S * factor, &options, film);
}
