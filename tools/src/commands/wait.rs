//! `tactfs wait`.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};

use anyhow::{Result, bail};
use tactfs_fs::control::Request;
use tactfs_fs::report::Status;

use crate::output::progress::{self, Meter};
use crate::{background_work, daemon};

/// Wait until everything written so far is timed, laid out and durable, and the cache has what it keeps.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cp film.mp4 /srv/media && tactfs wait /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Arguments { directory }: &Arguments) -> Result<()> {
    let (finish, finished) = mpsc::channel();
    let awaited = directory.clone();
    std::thread::Builder::new().spawn(move || drop(finish.send(daemon::ask(&awaited, &Request::Wait))))?;
    let mut meter = Meter::start();
    loop {
        match finished.recv_timeout(progress::POLL_INTERVAL) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => bail!("a thread panicked"),
            Err(RecvTimeoutError::Timeout) => {}
        }
        // Whatever makes this fail also ends the wait, which gives the reason.
        match daemon::ask::<Status>(directory, &Request::Status) {
            Ok(Status { work: Some(work), .. }) => background_work::show(&mut meter, &work),
            Ok(status) if status.unsettled_files > 0 => meter.show(&background_work::describe_unsettled(&status)),
            _ => meter.show("writing to the disks"),
        }
    }
}
