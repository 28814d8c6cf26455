//! `tactfs wait`.

use std::path::PathBuf;

use anyhow::Result;
use tactfs_fs::control::Request;

use crate::daemon;

/// Wait until everything written so far is timed, laid out and durable.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cp film.mp4 /srv/media && tactfs wait /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    daemon::ask(&arguments.directory, &Request::Wait)
}
