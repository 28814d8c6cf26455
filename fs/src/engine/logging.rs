//! Writes the failures that the rooms have recorded, each with its file's path.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use tactfs_layout::units::Ino;
use tracing::Level;

use super::shared::{Engine, Waits};
use crate::error::Error;
use crate::failure_log::Failure;

const QUIET_S: f64 = 2.0;

fn log_left_out(count: u64) {
    if count > 0 {
        tracing::warn!(
            "{count} more failures were not logged; `tactfs status DIR` lists the disks' errors and the damaged files"
        );
    }
}

impl Engine {
    /// For an error that a program is given. One that a room has just logged is not logged again.
    pub(crate) fn log_reply(&self, request: &'static str, ino: Ino, error: &Error) {
        match error {
            Error::Io(cause) => {
                self.0.failures.error(ino, cause, format!("{request} failed; `tactfs status DIR` says what to do"));
            }
            Error::Invalid(cause) => self.0.failures.warning(ino, cause, format!("{request} was refused")),
            _ => tracing::debug!("{error}"),
        }
    }

    /// Has a thread to itself, since both finding a path and writing a line may wait.
    pub(super) fn run_logger(&self) {
        let mut was_quiet = false;
        while self.tick() {
            self.log_failures();
            let is_quiet = self.lock().members.idle_s() > QUIET_S;
            if !std::mem::replace(&mut was_quiet, is_quiet) && is_quiet {
                // The paths that a report needs are looked up now, while the disks still turn.
                pollster::block_on(self.report());
            }
            log_left_out(self.0.failures.end_period_if_due());
        }
        self.log_failures();
        log_left_out(self.0.failures.end_period());
    }

    pub(super) fn log_failures(&self) {
        let brief = self.waiting(Waits::Until(self.0.clock.now_s() + 1.0));
        while let Some((Failure { level, file, cause, outcome }, request)) = self.0.failures.take_next() {
            let name = match pollster::block_on(brief.path_of(file)) {
                Ok(path) if path.is_empty() => "\"/\"".into(),
                // Quoted and escaped, so that no name can forge a line or reach a terminal.
                Ok(path) => format!("{:?}", OsStr::from_bytes(&path)),
                Err(_) => format!("inode {}", file.0),
            };
            let _entered = request.enter();
            match level {
                Level::ERROR => tracing::error!("{name}: {cause}; {outcome}"),
                _ => tracing::warn!("{name}: {cause}; {outcome}"),
            }
        }
    }
}
