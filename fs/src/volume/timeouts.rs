//! How long a disk is waited for, and the clock that those waits are measured by.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tactfs_layout::device::Device;

/// Linux's for a SCSI or NVMe command, after which it resets the device and tries again.
const USUAL_TIMEOUT_S: f64 = 30.0;
/// A longer gap between two rounds of the watchdog means that the daemon did not run.
const LONGEST_ROUND: Duration = Duration::from_millis(300);

/// The time for which the daemon has run. A stop or a suspension is no disk's fault, and does not count.
#[derive(Clone, Default)]
pub(super) struct Uptime(Arc<AtomicU64>);

impl Uptime {
    pub fn now_s(&self) -> f64 {
        self.0.load(Ordering::Relaxed) as f64 / 1e6
    }

    pub fn advance(&self, round: Duration) {
        self.0.fetch_add(round.min(LONGEST_ROUND).as_micros() as u64, Ordering::Relaxed);
    }
}

/// docs/trouble.md has these as a table.
#[derive(Clone, Copy)]
pub(super) struct Timeouts {
    command_s: f64,
    spins: bool,
    is_remote: bool,
}

impl Timeouts {
    /// After this long, reads go to another copy if they have one.
    const STALLED_S: f64 = 0.4;
    /// The same for a device with a long queue, and servers that others use too.
    const REMOTE_STALLED_S: f64 = 2.0;
    /// A disk that has been left alone for this long may have spun down: it is the shortest time that ATA lets one set.
    const MAY_SLEEP_S: f64 = 5.0;
    /// What the slowest disks take to spin up.
    const SPIN_UP_S: f64 = 50.0;

    pub fn of(device: &dyn Device, spins: bool) -> Self {
        let command_s = device.timeout().map_or(USUAL_TIMEOUT_S, |timeout| timeout.as_secs_f64());
        Self { command_s, spins, is_remote: device.shape().is_remote }
    }

    pub fn stalled_s(self) -> f64 {
        if self.is_remote { Self::REMOTE_STALLED_S } else { Self::STALLED_S }
    }

    /// How long writes wait for a disk that gives errors, if others can take them.
    pub fn erring_write_s(self) -> f64 {
        (self.command_s / 15.0).min(2.0)
    }

    /// The same for one that does not answer, and had been idle for `idle_s` before.
    pub fn silent_write_s(self, idle_s: f64) -> f64 {
        // A busy pool's disks are often idle for some seconds, and few are set to sleep that soon.
        USUAL_TIMEOUT_S / 3.0 + if self.may_sleep(idle_s) { idle_s.min(Self::SPIN_UP_S) } else { 0.0 }
    }

    pub fn may_sleep(self, idle_s: f64) -> bool {
        self.spins && idle_s > Self::MAY_SLEEP_S
    }

    /// How long anything waits for a disk that gives errors or has gone, if the pool can go on without it.
    pub fn erring_s(self) -> f64 {
        self.command_s
    }

    /// The same if it cannot, which is long enough for an enclosure to be plugged in again and spin up.
    pub fn needed_s(self) -> f64 {
        3.0 * self.command_s
    }

    /// How long anything waits for an answer. Linux tries a command six times.
    pub fn silent_s(self) -> f64 {
        6.0 * self.command_s.max(USUAL_TIMEOUT_S)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_in_which_the_daemon_did_not_run_is_not_counted() {
        let uptime = Uptime::default();
        [100, 3_600_000, 100].into_iter().for_each(|ms| uptime.advance(Duration::from_millis(ms)));
        assert_eq!(uptime.now_s(), 0.5);
    }
}
