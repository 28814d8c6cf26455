//! Gives free space back to the devices.

use std::time::Duration;

use super::shared::Engine;
use crate::error::{Error, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// What unmounting leaves after this long is for `trim` to find.
const CLOSING_S: f64 = 5.0;

impl Engine {
    /// From now on, devices that have no arm are told of the data that is freed.
    #[doc(hidden)]
    pub fn start_discarding(&self) {
        self.lock().members.start_discarding();
    }

    /// Tells every disk of all that is free, in idle time, and waits for that. Returns how many bytes they took.
    #[doc(hidden)]
    pub fn trim(&self) -> Result<u64> {
        pollster::block_on(self.sync())?;
        let state = self.lock();
        state.ledger.check_writable()?;
        let working = state.members.all().filter(|(_, disk)| disk.is_working());
        let disks = Vec::from_iter(working.map(|(id, disk)| {
            let before = disk.discarded_bytes();
            disk.discard_all(state.space.allocator().free_runs_on(id));
            (disk, before)
        }));
        drop(state);
        while disks.iter().any(|(disk, _)| disk.is_discarding()) {
            self.lock().ledger.check_writable()?;
            std::thread::sleep(POLL_INTERVAL);
        }
        if disks.iter().any(|(disk, _)| !disk.is_working()) {
            return Err(Error::Io("a disk has failed meanwhile; see `tactfs status`".into()));
        } else if !disks.iter().any(|(disk, _)| disk.may_support_discard()) {
            return Err(Error::Declined(
                "none of its disks, or of the clients that they are reached through, takes discards".into(),
            ));
        }
        Ok(disks.iter().map(|(disk, before)| disk.discarded_bytes() - before).sum())
    }

    pub(super) fn finish_discards(&self) {
        let disks = Vec::from_iter(self.lock().members.all().map(|(_, disk)| disk));
        disks.iter().for_each(|disk| disk.hurry_discards());
        let give_up_s = self.0.clock.now_s() + CLOSING_S;
        while disks.iter().any(|disk| disk.is_discarding()) && self.0.clock.now_s() < give_up_s {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
