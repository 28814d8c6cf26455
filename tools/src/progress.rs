//! Shows how long work is going, on standard error.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tactfs_fs::control::Request;
use tactfs_fs::report::{Status, Work};

use crate::{daemon, style, text};

pub const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often a log, which cannot be overwritten, gets a line.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const BAR_CELLS: usize = 20;

/// One line that a terminal overwrites, and that is gone once this is dropped. Work that ends soon shows nothing.
pub struct Meter {
    is_screen: bool,
    shown: Instant,
    needs_clearing: bool,
}

impl Meter {
    pub fn start() -> Self {
        Self { is_screen: style::is_screen(&io::stderr()), shown: Instant::now(), needs_clearing: false }
    }

    pub fn show(&mut self, line: &str) {
        if self.shown.elapsed() < if self.is_screen { POLL_INTERVAL } else { LOG_INTERVAL } {
            return;
        }
        (self.shown, self.needs_clearing) = (Instant::now(), self.is_screen);
        // A line that wraps could not be overwritten.
        let fitting: String = line.chars().take(style::columns(&io::stderr()) - 1).collect();
        let output = if self.is_screen { format!("\r{fitting}\x1b[K") } else { format!("{line}\n") };
        // The work goes on even if nobody reads about it.
        _ = io::stderr().write_all(output.as_bytes());
    }

    pub fn show_work(&mut self, work: &Work) {
        let bar = "#".repeat((share_done(work) * BAR_CELLS as f64) as usize);
        self.show(&if self.is_screen { format!("[{bar:BAR_CELLS$}] {}", describe(work)) } else { describe(work) });
    }

    /// Makes way for another message.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.needs_clearing) {
            _ = io::stderr().write_all(b"\r\x1b[K");
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
    }
}

pub fn share_done(work: &Work) -> f64 {
    (work.done_bytes as f64 / work.total_bytes.max(1) as f64).min(1.0)
}

pub fn describe(work: &Work) -> String {
    let left = work.remaining_s.map_or(String::new(), |seconds| format!(", {} left", text::clock(seconds)));
    format!("{}, {}% of {}{left}", work.kind, (100.0 * share_done(work)).floor(), text::size(work.total_bytes))
}

pub fn describe_unsettled(status: &Status) -> String {
    format!("{} to time or re-cut", text::counted(status.unsettled_files, "file"))
}

/// Follows the daemon's background work, and returns the status once it is done and durable.
pub fn follow(directory: &Path) -> Result<Status> {
    let mut meter = Meter::start();
    loop {
        let status: Status = daemon::ask(directory, &Request::Status)?;
        match (&status.work, &status.halted) {
            (_, Some(cause)) => bail!("the pool has halted: {}; see `tactfs status`", text::printable(cause)),
            (None, _) => return daemon::ask::<()>(directory, &Request::Sync).map(|()| status),
            (Some(work), _) => meter.show_work(work),
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
