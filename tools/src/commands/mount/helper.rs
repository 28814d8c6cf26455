//! `mount.tactfs`, which mount(8) runs for `-t tactfs` and for fstab.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tactfs_fs::control::Request;
use tactfs_fs::report::Status;

use crate::disks::pool_name::PoolName;
use crate::disks::search;
use crate::output::escape;
use crate::{daemon, mount_options};

/// As in mount(8).
const MOUNT_FAILURE: u8 = 32;
/// What mount(8) adds when it remounts, partly from the mount table.
const OF_REMOUNTING: [&str; 3] = ["remount", "user_id", "group_id"];

/// Mount a pool for mount(8), finding its disks and waiting for late ones.
///
/// LABEL= and UUID= work too where the package's udev rule is installed.
#[derive(clap::Args)]
#[command(override_usage = "mount.tactfs [OPTIONS] <POOL> <DIR>")]
#[command(after_help = "Example:\n  mount -t tactfs -o allow_other tactfs:media /srv/media\n\n\
                        In /etc/fstab:\n  tactfs:media  /srv/media  tactfs  allow_other,nofail  0  0")]
pub struct Arguments {
    /// tactfs:LABEL, tactfs:UUID, or any one disk of the pool
    #[arg(value_name = "POOL")]
    source: PathBuf,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Those of tactfs-mount(8); and remount, which changes ro, rw and mount(8)'s other flags
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Leave out options that are not understood
    #[arg(short = 's')]
    sloppy: bool,
    /// Check the options, and do not mount
    #[arg(short = 'f')]
    fake: bool,
    /// What else mount(8) may pass.
    #[arg(short = 'n', short_alias = 'v', hide = true, action = clap::ArgAction::Count)]
    ignored: u8,
    #[arg(short = 't', hide = true)]
    ignored_type: Option<String>,
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let is_mounted = mount(arguments).inspect_err(|error| eprintln!("tactfs: {error:#}")).unwrap_or(false);
    if is_mounted { ExitCode::SUCCESS } else { MOUNT_FAILURE.into() }
}

fn name_of(option: &str) -> &str {
    option.split_once('=').map_or(option, |(name, _)| name)
}

fn mount(Arguments { source, directory, options, sloppy, fake, .. }: &Arguments) -> Result<bool> {
    let is_remount = mount_options::words(options).any(|word| word == "remount");
    let words = mount_options::words(options).filter(|word| !(is_remount && OF_REMOUNTING.contains(&name_of(word))));
    let mut options = Vec::new();
    for word in words.map(String::from) {
        match mount_options::parse(std::slice::from_ref(&word)) {
            Ok(_) => options.push(word),
            Err(error) if *sloppy => eprintln!("tactfs: ignoring an option: {error}"),
            Err(error) => return Err(error),
        }
    }
    let name = PoolName::of_source(source);
    if is_remount && !fake {
        remount(directory, &options).map(|()| true)
    } else if *fake || is_mounted_on(&name, directory) {
        Ok(true)
    } else {
        let disks = vec![name.to_word()];
        super::start_daemon(&super::Arguments { options, foreground: false, disks, directory: directory.clone() })
    }
}

/// `mount -a` knows that itself only if the mount table has the source exactly as fstab has it.
fn is_mounted_on(name: &PoolName, directory: &Path) -> bool {
    daemon::mount_of(directory).is_ok_and(|(_, is_root)| is_root)
        && daemon::ask::<Status>(directory, &Request::Status).is_ok_and(|status| {
            search::discover(name, Duration::ZERO).is_ok_and(|found| found.pool.uuid.to_string() == status.uuid)
        })
}

fn remount(directory: &Path, options: &[String]) -> Result<()> {
    let (mount, (wanted, flags, _)) = (daemon::mount_on(directory)?, mount_options::parse(options)?);
    let status: Status = daemon::ask(directory, &Request::Status)?;
    ensure!(
        wanted.read_only || !status.read_only,
        "{directory:?} has its disks open only for reading; unmount it, and mount it again without ro"
    );
    ensure!(mount.allows_other || !flags.allow_other, "remounting cannot add allow_other; unmount, and mount again");
    tactfs_fs::mount::remount(&mount.directory, &flags).with_context(|| {
        format!("cannot remount {directory:?} (if it is busy, close the files being written in it)")
    })?;
    for option in options.iter().filter(|option| option.contains('=') && !option.starts_with("x-")) {
        eprintln!("tactfs: remounting does not apply {}; the next mount will", escape::printable(option));
    }
    daemon::ask(directory, &Request::Sync)
}
