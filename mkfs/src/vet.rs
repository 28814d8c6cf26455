//! Checks that disks may be formatted, and measures them. Nothing is written.

use std::io;
use std::path::PathBuf;
use std::thread;

use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::superblock::{MAX_DISKS, MIN_DISK_BYTES};
use tactfs_layout::units::MIB;

use crate::calibrate::calibrate;
use crate::probe::probe;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0} disks were given, but a pool has from 1 to {MAX_DISKS}")]
    Count(usize),
    #[error("{path:?} is too small: it has {bytes} bytes, and a disk needs at least {} MiB", MIN_DISK_BYTES / MIB)]
    TooSmall { path: PathBuf, bytes: u64 },
    #[error("{path:?} holds {contents}; give --force to destroy it")]
    Occupied { path: PathBuf, contents: &'static str },
    #[error("{path:?} cannot be read: {cause}; check the disk and its cable")]
    Unreadable { path: PathBuf, cause: io::Error },
}

/// Does `work` on all disks at once.
fn on_each<T: Send>(
    disks: &[NamedDevice],
    work: impl Fn(&NamedDevice) -> io::Result<T> + Sync,
) -> Result<Vec<T>, Refusal> {
    thread::scope(|scope| {
        let threads: Vec<_> = disks.iter().map(|named| (named, scope.spawn(|| work(named)))).collect();
        let outcomes = threads.into_iter().map(|(named, thread)| {
            let outcome = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            outcome.map_err(|cause| Refusal::Unreadable { path: named.path.clone(), cause })
        });
        outcomes.collect()
    })
}

/// With `force`, disks that hold something pass too.
pub fn vet(disks: Vec<NamedDevice>, force: bool) -> Result<Vec<(NamedDevice, Calibration)>, Refusal> {
    if !(1..=MAX_DISKS).contains(&disks.len()) {
        return Err(Refusal::Count(disks.len()));
    }
    if let Some(small) = disks.iter().find(|named| named.device.size_bytes() < MIN_DISK_BYTES) {
        return Err(Refusal::TooSmall { path: small.path.clone(), bytes: small.device.size_bytes() });
    }
    let contents = on_each(&disks, |named| if force { Ok(None) } else { probe(&*named.device) })?;
    if let Some((named, contents)) = disks.iter().zip(contents).find_map(|(named, contents)| Some((named, contents?))) {
        return Err(Refusal::Occupied { path: named.path.clone(), contents });
    }
    let calibrations = on_each(&disks, |named| calibrate(&*named.device))?;
    Ok(disks.into_iter().zip(calibrations).collect())
}
