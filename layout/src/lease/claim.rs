//! A newcomer's part: it watches the beat, and writes the claim.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::error::LeaseError;
use super::mark::{BEAT, CLAIM, Found, Mark};
use crate::named_device::NamedDevice;
use crate::pool::Holder;

/// A holder whose beat stands still for this long is taken over from.
const WATCH: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// The beats of some disks, which have been seen to stand still.
pub struct Stillness(Vec<(PathBuf, Found)>);

pub(super) fn on_each<T: Send>(devices: &[NamedDevice], work: impl Fn(&NamedDevice) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(devices.iter().map(|named| scope.spawn(|| work(named))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// Fails if somebody holds one of `devices`. It only reads, and takes 10 s if a holder has died. `own` is this process.
pub fn watch(devices: &[NamedDevice], own: &Holder) -> Result<Stillness, LeaseError> {
    let look = || on_each(devices, |named| Found::at(&*named.device, BEAT));
    let (first, began) = (look(), Instant::now());
    let is_doubtful = |found: &Found| matches!(found, Found::Mark(_)) && found.may_be_held(own);
    while first.iter().any(is_doubtful) && began.elapsed() < WATCH {
        thread::sleep(WATCH_INTERVAL);
        for ((named, before), now) in devices.iter().zip(&first).zip(look()) {
            now.refuse_if_beating(before, named)?;
        }
    }
    Ok(Stillness(devices.iter().map(|named| named.path.clone()).zip(first).collect()))
}

impl Stillness {
    pub(super) fn of(&self, named: &NamedDevice) -> &Found {
        self.0.iter().find(|(path, _)| *path == named.path).map_or(&Found::Nothing, |(_, found)| found)
    }
}

/// Writes the claim. Returns whether somebody may have a lease that has yet to run out.
pub(super) fn claim(named: &NamedDevice, own: &Mark, still: &Found) -> Result<bool, LeaseError> {
    let device = &*named.device;
    let before = Found::at(device, BEAT);
    before.refuse_if_beating(still, named)?;
    let written = own.write(device, CLAIM).and_then(|()| device.flush());
    written.map_err(|cause| LeaseError::Io { path: named.path.clone(), cause })?;
    Ok(before.may_be_held(&own.holder) || Found::at(device, BEAT) != before)
}
