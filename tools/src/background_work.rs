//! Tells of the daemon's background work, such as a scrub or a rebuild, and follows it to its end.

use std::path::Path;

use anyhow::{Result, bail};
use tactfs_fs::control::Request;
use tactfs_fs::report::{Status, Work};

use crate::daemon;
use crate::output::progress::{Meter, POLL_INTERVAL};
use crate::output::{escape, human};

pub fn share_done(work: &Work) -> f64 {
    (work.done_bytes as f64 / work.total_bytes.max(1) as f64).min(1.0)
}

pub fn describe(work: &Work) -> String {
    let left = work.remaining_s.map_or(String::new(), |seconds| format!(", {} left", human::clock(seconds)));
    format!("{}, {}% of {}{left}", work.kind, (100.0 * share_done(work)).floor(), human::size(work.total_bytes))
}

pub fn show(meter: &mut Meter, work: &Work) {
    meter.show_with_bar(share_done(work), &describe(work));
}

pub fn describe_unsettled(status: &Status) -> String {
    format!("{} to time or re-cut", human::counted(status.unsettled_files, "file"))
}

/// Follows the daemon's background work, and returns the status once it is done and durable.
pub fn follow(directory: &Path) -> Result<Status> {
    let mut meter = Meter::start();
    loop {
        let status: Status = daemon::ask(directory, &Request::Status)?;
        match (&status.work, &status.halted) {
            (_, Some(cause)) => bail!("the pool has halted: {}; see `tactfs status`", escape::printable(cause)),
            (None, _) => return daemon::ask::<()>(directory, &Request::Sync).map(|()| status),
            (Some(work), _) => show(&mut meter, work),
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
