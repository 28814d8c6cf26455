//! `tactfs trim`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use tactfs_fs::control::Request;

use crate::daemon;
use crate::output::human;

/// Give all free space back to the SSDs, thin volumes or image files under a mounted pool, in idle time.
///
/// A mount does so by itself as files are deleted. This finds what it missed: in a crash, with nodiscard, or on a disk
/// that is taken to spin.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs trim /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Arguments { directory }: &Arguments) -> Result<()> {
    let bytes: u64 = daemon::ask(directory, &Request::Trim)?;
    Ok(writeln!(io::stdout(), "Discarded {}.", human::size(bytes))?)
}
