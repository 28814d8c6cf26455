//! Follows a daemon's background work until it ends.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tactfs_fs::control::Request;
use tactfs_fs::report::{Status, Work};

use crate::{daemon, text};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often a log, which cannot be overwritten, gets a line.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub fn describe(work: &Work) -> String {
    let percent = 100.0 * work.done_bytes as f64 / work.total_bytes.max(1) as f64;
    let left =
        work.remaining_s.map_or(String::new(), |s| format!(", {}:{:02}:{:02} left", s / 3600, s / 60 % 60, s % 60));
    format!("{}, {percent:.0}% of {}{left}", work.kind, text::size(work.total_bytes))
}

/// Shows progress on standard error, and returns the status once the work is done and durable.
pub fn follow(directory: &Path) -> Result<Status> {
    let (is_terminal, mut logged) = (io::stderr().is_terminal(), None::<Instant>);
    loop {
        let status: Status = daemon::ask(directory, &Request::Status)?;
        if is_terminal {
            write!(io::stderr(), "\r\x1b[K{}", status.work.as_ref().map_or(String::new(), describe))?;
        }
        match (&status.work, &status.halted) {
            (_, Some(cause)) => bail!("the pool has halted: {}; see `tactfs status`", text::printable(cause)),
            (None, _) => return daemon::ask::<()>(directory, &Request::Sync).map(|()| status),
            (Some(work), _) if !is_terminal && logged.is_none_or(|at| at.elapsed() > LOG_INTERVAL) => {
                writeln!(io::stderr(), "{}", describe(work))?;
                logged = Some(Instant::now());
            }
            _ => {}
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
