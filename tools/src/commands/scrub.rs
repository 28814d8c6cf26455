//! `tactfs scrub`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use tactfs_fs::control::Request;

use super::status::write_damage;
use crate::{background_work, daemon};

/// Read and check every copy of everything, and replace bad copies. Fails if anything is beyond repair.
///
/// The work uses idle time. It goes on if this command is interrupted, and resumes after a remount.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs scrub /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Arguments { directory }: &Arguments) -> Result<()> {
    daemon::ask::<()>(directory, &Request::Scrub)?;
    let status = background_work::follow(directory)?;
    let out = &mut io::stdout().lock();
    let written = writeln!(out, "Found {} bad copies. {} files are damaged.", status.bad_copies, status.damaged_count)
        .and_then(|()| write_damage(out, &status));
    // The verdict comes first, so that a closed pipe cannot hide it.
    ensure!(status.lost_metadata_pages == 0, "some metadata has no good copy; unmount and run `tactfs fsck`");
    ensure!(status.damaged_count == 0, "some data has no good copy; restore or delete the damaged files");
    match status.work_failure {
        Some(cause) => bail!("some files could not be checked or repaired: {cause}; put that right and scrub again"),
        None => Ok(written?),
    }
}
