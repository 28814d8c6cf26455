//! Starts a daemon's log. Under systemd, both syslog and standard error lead to the journal.

mod filter;
mod system_log;

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;

pub use self::filter::parse_level;
use self::system_log::{SystemLog, is_stderr_the_journal};

/// `level` overrides `RUST_LOG`.
///
/// Also makes any panic end the process: with one thread gone, the mount would hang instead of failing.
pub fn start(to_syslog: bool, level: Option<LevelFilter>) {
    let chosen = match level {
        Some(level) => Ok(filter::at(level)),
        None => filter::from_directives(&std::env::var_os("RUST_LOG").unwrap_or_default().to_string_lossy()),
    };
    let filter = chosen.unwrap_or_else(|cause| {
        // The variable may be meant for another program, and must not keep a pool from mounting.
        eprintln!("tactfs: ignoring RUST_LOG: {cause}");
        filter::at(filter::DEFAULT_LEVEL)
    });
    let subscriber = tracing_subscriber::registry().with(filter);
    // It would report a failed write with `eprintln!`, which panics once standard error has gone.
    let lines = tracing_subscriber::fmt::layer().log_internal_errors(false).with_target(false);
    match to_syslog.then_some(SystemLog::Syslog).or(is_stderr_the_journal().then_some(SystemLog::JournalStream)) {
        Some(log) => subscriber.with(lines.without_time().with_level(false).with_writer(log)).init(),
        None => subscriber.with(lines.with_writer(io::stderr)).init(),
    }
    std::panic::set_hook(Box::new(|panic| {
        if tactfs_layout::containment::is_panic_contained() {
            return tracing::error!("{panic}");
        }
        tracing::error!("{panic}; the disks keep the last commit, so unmount and mount again");
        std::process::abort();
    }));
}
