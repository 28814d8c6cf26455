//! Deletes an orphan that nothing uses.

use tactfs_layout::inode::MAX_FILE_BYTES;
use tactfs_layout::units::Ino;

use crate::commit::Ledger;
use crate::inodes::{Inodes, Pinned, PinnedFile};
use crate::space::SpaceAccount;
use crate::step::{Event, Step, until};
use crate::write::{Jobs, Storage};

/// A large file goes in slices of this many extents, so that the lock is never held for long.
const EXTENTS_PER_STEP: usize = 512;

pub(crate) enum Reclaiming {
    /// The file's data from an offset on.
    Data(PinnedFile, u64),
    Inode(Pinned, Option<PinnedFile>),
}

impl Reclaiming {
    pub fn prepare(inodes: &Inodes, space: &SpaceAccount, ledger: &Ledger, jobs: &Jobs, ino: Ino) -> Step<Self> {
        let pin = inodes.pin(ino)?;
        if !inodes.node(pin).inode().is_file() {
            return Ok(Self::Inode(pin, None));
        }
        let file = inodes.pin_file(ino)?;
        let content = inodes.file(file).content;
        if content.data_from(0).is_some() || content.is_preallocated() {
            let most = EXTENTS_PER_STEP.min(space.cuttable_extents());
            let kept = content.extents().iter().nth_back(most).map_or(0, |(range, _)| range.start);
            return Ok(Self::Data(file, kept));
        }
        // They have no data left, but their blocks are freed only when they end.
        until(!jobs.is_stranded(ino), Event::Tick)?;
        jobs.await_until(ledger, ino, jobs.latest())?;
        Ok(Self::Inode(pin, Some(file)))
    }

    /// Returns whether the inode is gone.
    pub fn apply(self, storage: &mut Storage<'_>) -> bool {
        match self {
            Self::Data(file, kept) => storage.cut(file, kept..MAX_FILE_BYTES),
            Self::Inode(pin, file) => {
                if let Some(file) = file {
                    storage.edit(file).store_time_map(None);
                    storage.space.close_windows(file.ino());
                }
                storage.inodes.delete(storage.ledger, pin);
            }
        }
        matches!(self, Self::Inode(..))
    }
}
