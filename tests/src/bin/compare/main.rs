//! Runs `tactfs bench`, or everyday chores, on tactfs and its peers over the same modelled spinning disks.
//!
//! The disks are held in memory and served as the files of a small FUSE filesystem, with a loop device on each. Only
//! child processes use them: a process that dies while it waits for its own mount hangs for good.

mod ageing;
mod chart;
mod chore;
mod chores;
mod command;
mod disk;
mod disk_files;
mod filesystem;
#[expect(dead_code, reason = "shared with the tactfs command, which uses all of it")]
#[path = "../../../../tools/src/interrupt.rs"]
mod interrupt;
mod loop_device;
mod observer;
mod queue;
mod results;
mod scenario;
mod shelf;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use serde_json::Value;

use crate::ageing::Filler;
use crate::chore::Chore;
use crate::filesystem::{Filesystem, Mounted};
use crate::results::{Run, name_of};
use crate::scenario::Scenario;
use crate::shelf::Shelf;

/// Compare tactfs with its peers on modelled disks. Needs root, their tools, 15 GiB of memory and a quiet machine.
#[derive(Parser)]
#[command(name = "compare", after_help = "A smaller run:\n  compare --seconds 8 --disk-gib 2 copies-12 cameras")]
struct Arguments {
    /// What to run [default: all]
    scenarios: Vec<Scenario>,
    /// What to run it on, separated by commas [default: tactfs,xfs,xfs-tuned; for chores, tactfs,xfs-tuned,btrfs]
    #[arg(long, value_delimiter = ',')]
    filesystems: Vec<Filesystem>,
    /// The length of each run. The space needed grows with it
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// How many disks to model
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=16))]
    disks: u8,
    /// The size of each disk, all of which may end up in memory
    #[arg(long, default_value_t = 6.5)]
    disk_gib: f64,
    /// The pool's parities
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=2))]
    parity: Option<u8>,
    /// Keep this many threads busy for each core during the runs
    #[arg(long, default_value_t = 0, value_name = "N")]
    busy: u8,
    /// Fill the disks and delete at random before and after the scenarios' files are made, leaving a tenth free. Those
    /// files must fit in half of the disks
    #[arg(long)]
    aged: bool,
    /// Instead of the scenarios, do everyday jobs one at a time
    #[arg(long, conflicts_with_all = ["scenarios", "svg", "busy", "aged"])]
    chores: bool,
    /// Do the chores on plain images in memory, where the processor is the limit
    #[arg(long, requires = "chores")]
    unmodelled: bool,
    /// What a child process is to do.
    #[arg(long, hide = true, requires_all = ["root", "film"])]
    perform: Option<Chore>,
    #[arg(long, hide = true)]
    root: Option<PathBuf>,
    #[arg(long, hide = true)]
    film: Option<PathBuf>,
    /// Also draw a chart in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The program to measure [default: build this source tree's]
    #[arg(long, value_name = "FILE")]
    tactfs: Option<PathBuf>,
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

/// `cargo run` has built only this program. tactfs gets the same profile, and so lands beside it.
fn build_tactfs() -> Result<PathBuf> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args(["build", "-p", "tactfs"]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    ensure!(cargo.status().context("cannot run cargo; give --tactfs")?.success(), "tactfs does not build");
    Ok(std::env::current_exe()?.with_file_name("tactfs"))
}

fn formatted(arguments: &Arguments, tactfs: &Path, filesystem: Filesystem) -> Result<Shelf> {
    eprintln!("{}: formatting", name_of(&filesystem));
    let make = if arguments.unmodelled { Shelf::unmodelled } else { Shelf::new };
    let shelf = make(arguments.disks.into(), (arguments.disk_gib * 1024.0) as usize * (1 << 20))?;
    filesystem.format(tactfs, &shelf, arguments.parity).map(|()| shelf)
}

fn beside_busy_threads<T>(for_each_core: u8, work: impl FnOnce() -> T) -> T {
    let (is_done, cores) = (AtomicBool::new(false), std::thread::available_parallelism().map_or(1, usize::from));
    std::thread::scope(|scope| {
        for _ in 0..cores * usize::from(for_each_core) {
            scope.spawn(|| while !std::hint::black_box(&is_done).load(Ordering::Relaxed) {});
        }
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}

fn do_chores(arguments: &Arguments, tactfs: &Path, filesystems: &[Filesystem]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let film = chores::make_film(tactfs, folder.path())?;
    let column = |&filesystem: &Filesystem| {
        let shelf = formatted(arguments, tactfs, filesystem)?;
        Ok((filesystem, chores::measure(filesystem, tactfs, &shelf, &film)?))
    };
    println!("{}", chores::table(&filesystems.iter().map(column).collect::<Result<Vec<_>>>()?));
    Ok(())
}

/// Adds to `runs` as it goes, so that a failure does not lose the earlier ones.
fn measure(arguments: &Arguments, tactfs: &Path, filesystem: Filesystem, runs: &mut Vec<Run>) -> Result<()> {
    let bench = |mounted: &Mounted, scenario: Scenario, flags: &[&str]| {
        let mut bench = Command::new(tactfs);
        bench.arg("bench").args(&mounted.directories).args(scenario.flags().split(' ')).args(flags);
        command::run(bench.arg(format!("--seconds={}", arguments.seconds)), arguments.seconds.into())
    };
    let scenarios = or_all(&arguments.scenarios);

    let shelf = formatted(arguments, tactfs, filesystem)?;
    shelf.set_timed(false);
    let mounted = filesystem.mount(tactfs, &shelf)?;
    let aged = mounted.directories.iter().filter(|_| arguments.aged);
    let fillers = aged.map(|directory| Filler::begin(directory)).collect::<Result<Vec<_>>>()?;
    scenarios.iter().try_for_each(|&scenario| bench(&mounted, scenario, &["--prepare"]).map(drop))?;
    fillers.into_iter().try_for_each(Filler::finish)?;
    mounted.unmount()?;
    shelf.set_timed(true);

    // A scrub goes on after a remount, so it comes last. XFS cannot check its data.
    let mut scenarios = scenarios.to_vec();
    scenarios.sort();
    scenarios.retain(|&scenario| scenario != Scenario::Scrub || filesystem == Filesystem::Tactfs);
    for scenario in scenarios {
        let mounted = filesystem.mount(tactfs, &shelf)?;
        let pool = &mounted.directories[0];
        let run = || beside_busy_threads(arguments.busy, || bench(&mounted, scenario, &["--keep", "--json"]));
        let (printed, status) = if filesystem == Filesystem::Tactfs {
            observer::observe(pool, scenario == Scenario::Scrub, run)?
        } else {
            (run()?, Value::Null)
        };
        let mut report: Value = serde_json::from_str(&printed)?;
        report["status"] = status;
        let run = Run { scenario, filesystem, report };
        eprintln!("{}", run.table_row());
        runs.push(run);
        mounted.unmount()?;
    }
    Ok(())
}

fn main() -> ExitCode {
    let compared = compare(&Arguments::parse()).inspect_err(|error| eprintln!("compare: {error:#}"));
    if compared.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn compare(arguments: &Arguments) -> Result<()> {
    if let Arguments { perform: Some(chore), root: Some(root), film: Some(film), tactfs, .. } = arguments {
        println!("{}", chore.perform(root, film, tactfs.as_deref())?);
        return Ok(());
    }
    ensure!((0.5..=1024.0).contains(&arguments.disk_gib), "--disk-gib must be from 0.5 to 1024");
    ensure!(rustix::process::geteuid().is_root(), "loop devices and XFS need root");
    let filesystems = match &arguments.filesystems[..] {
        [] if arguments.chores => &[Filesystem::Tactfs, Filesystem::XfsTuned, Filesystem::Btrfs],
        [] => &[Filesystem::Tactfs, Filesystem::Xfs, Filesystem::XfsTuned],
        chosen => chosen,
    };
    for (program, package) in filesystems.iter().flat_map(|filesystem| filesystem.tools()) {
        command::run(Command::new(program).arg("-V"), 0).with_context(|| format!("install {package}"))?;
    }
    let tactfs = arguments.tactfs.clone().map_or_else(build_tactfs, Ok)?;
    interrupt::catch()?;
    if arguments.chores {
        return do_chores(arguments, &tactfs, filesystems);
    }

    let mut runs = Vec::new();
    let measured = filesystems.iter().try_for_each(|&filesystem| measure(arguments, &tactfs, filesystem, &mut runs));
    runs.sort_by_key(|run| run.scenario);
    if !runs.is_empty() {
        println!("{}", results::table(&runs));
        if let Some(path) = &arguments.svg {
            std::fs::write(path, chart::draw(&runs)).with_context(|| format!("cannot write {path:?}"))?;
        }
    }
    measured
}
