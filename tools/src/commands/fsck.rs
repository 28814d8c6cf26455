//! `tactfs fsck`.

pub mod helper;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tactfs_layout::assembly::{Absence, Assembly, assemble};
use tactfs_layout::check::{Examination, examine};
use tactfs_layout::device::Access;
use tactfs_layout::error::StoreError;
use tactfs_layout::item::Key;
use tactfs_layout::store::Store;
use tactfs_layout::units::{Ino, MIB};
use tactfs_layout::volume::Unscheduled;

use crate::{disks, salvage};

const CLEAN: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;
const OPERATIONAL_ERROR: u8 = 8;
pub const USAGE_ERROR: u8 = 16;
const CACHE_BYTES: u64 = 256 * MIB;
const MAX_LISTED: usize = 100;

/// Check the structures of a pool that is not mounted. A crash does not call for this; `scrub` checks files' data.
///
/// Exits as fsck(8) does: 0 clean, 1 repaired, 4 problems left, 8 could not check, 16 wrong usage.
#[derive(clap::Args)]
#[group(id = "check")]
#[command(after_help = "Example:\n  tactfs fsck /dev/sdb /dev/sdc")]
pub struct Arguments {
    /// Put right what is found. Needs every disk
    #[arg(long)]
    repair: bool,
    /// Instead of checking, copy whatever can be read into this new directory. Disks may be missing
    #[arg(long, value_name = "DIR", conflicts_with = "repair")]
    salvage: Option<PathBuf>,
    /// Every disk of the pool; or tactfs:LABEL, tactfs:UUID or tactfs:PATH of one disk, to have them found
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
    #[arg(skip)]
    patience: Duration,
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let outcome = match &arguments.salvage {
        Some(directory) => copy_out(arguments, directory),
        None => check(arguments),
    };
    outcome.inspect_err(|error| eprintln!("tactfs: {error:#}")).unwrap_or(OPERATIONAL_ERROR).into()
}

/// Opens the newest commit that can be opened, and says whether that is an earlier one than the last.
fn open(assembly: &mut Assembly) -> Result<(Store, Arc<Unscheduled>, bool)> {
    let (volume, mut rolled_back) = (Arc::new(Unscheduled::new(assembly.devices.clone())), false);
    loop {
        let has_any_inode = |store: &Store| {
            let scan = |first: u64| store.scan(Key::of_inodes_from(Ino(first)), |_| ControlFlow::Break(()));
            (0..u64::BITS - 8).any(|bits| scan(1 << bits).is_ok())
        };
        let opened = Store::open(volume.clone(), assembly, CACHE_BYTES);
        match opened.and_then(|store| if has_any_inode(&store) { Ok(store) } else { Err(StoreError::NothingLeft) }) {
            Err(_) if assembly.roll_back() => rolled_back = true,
            opened => return Ok((opened.context("no commit of the metadata can be opened")?, volume, rolled_back)),
        }
    }
}

fn copy_out(arguments: &Arguments, directory: &Path) -> Result<u8> {
    let (store, volume, rolled_back) =
        open(&mut disks::open_pool(&arguments.disks, Access::ReadOnly, Absence::Tolerate, arguments.patience)?)?;
    if rolled_back {
        salvage::tell("The last commit cannot be opened; using an earlier one.");
    }
    Ok(if salvage::copy_out(&store, &*volume, directory)? && !rolled_back { CLEAN } else { UNCORRECTED })
}

fn check(arguments: &Arguments) -> Result<u8> {
    let access = if arguments.repair { Access::ReadWrite } else { Access::ReadOnly };
    let mut assembly = disks::open_pool(&arguments.disks, access, Absence::Refuse, arguments.patience)?;
    let out = &mut io::stdout().lock();
    let (store, volume, rolled_back) = match open(&mut assembly) {
        Ok(opened) => opened,
        Err(error) => return Ok(writeln!(out, "{error:#}; restore the pool from a backup").map(|()| UNCORRECTED)?),
    };
    let mut examination = examine(&store);
    let Examination { problems, inodes, .. } = &mut examination;
    problems
        .extend(rolled_back.then(|| "the last commit cannot be opened; repairing goes back to an earlier one".into()));
    problems.extend(assembly.damaged_anchors.iter().map(|path| format!("a superblock of {path:?} is damaged")));
    problems.iter().take(MAX_LISTED).try_for_each(|problem| writeln!(out, "{problem}"))?;
    writeln!(out, "{inodes} inodes checked, {} problems.", problems.len())?;
    if problems.is_empty() {
        return Ok(CLEAN);
    }
    if !arguments.repair {
        writeln!(out, "Run again with --repair; if files are at stake, first copy them out with --salvage.")?;
        return Ok(UNCORRECTED);
    }
    let repaired = examination.repair(&store);
    volume.check()?;
    repaired.context("repairing failed; check the disks, and run it again")?;
    drop(store);
    let mut assembly = assemble(assembly.devices.into_iter().flatten().collect(), Absence::Refuse)?;
    let left = examine(&open(&mut assembly)?.0).problems.len();
    writeln!(
        out,
        "Repaired; {left} problems are left. After mounting, `tactfs scrub` lists the files that lost data."
    )?;
    Ok(if left == 0 { CORRECTED } else { UNCORRECTED })
}
