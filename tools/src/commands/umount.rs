//! `tactfs umount`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use tactfs_fs::control::{Client, Request};

use crate::daemon;

const UNUSUALLY_LONG: Duration = Duration::from_secs(10);

/// Unmount a pool. Returns once everything is durable and the disks are released.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs umount /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Detach now even if files are open, and do not wait for them to be closed
    #[arg(short, long)]
    lazy: bool,
    /// What umount(8) may pass to its helper.
    #[arg(short = 'f', short_aliases = ['n', 'r', 'v', 's'], hide = true, action = clap::ArgAction::Count)]
    ignored: u8,
    #[arg(short = 't', hide = true)]
    ignored_type: Option<String>,
}

fn await_release(mut client: Client) -> std::io::Result<()> {
    std::thread::Builder::new().spawn(|| {
        std::thread::sleep(UNUSUALLY_LONG);
        eprintln!("tactfs: waiting for the disks to be released; if a container still has the pool mounted, stop it");
    })?;
    client.receive()
}

pub fn run(Arguments { directory, lazy, .. }: &Arguments) -> Result<()> {
    let mount = daemon::mount_on(directory)?;
    let mut client = Client::connect(&mount)?;
    // A pool that can no longer write must still be unmounted, so this failure is reported afterwards.
    let synced = client.as_mut().map_or(Ok(()), |client| client.ask::<()>(&Request::Unmount));
    tactfs_fs::mount::unmount(&mount.directory, *lazy).with_context(|| {
        format!("cannot unmount {directory:?} (if it is busy, close the files open in it or give --lazy)")
    })?;
    let is_mounted_elsewhere =
        tactfs_fs::mount_table::all()?.iter().any(|other| other.is_tactfs && other.device == mount.device);
    let closed = client.filter(|_| !lazy && !is_mounted_elsewhere).map_or(Ok(()), await_release);
    synced.and(closed).with_context(|| format!("{directory:?} is unmounted, but its latest changes may be lost"))
}
