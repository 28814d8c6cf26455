//! Proof that an inode is in memory, so that what is done with it need not wait.
//!
//! Nothing is evicted while a step has the lock, and a pin is not `Send`, so it can be neither kept in the state nor held
//! across an `await` on the executor.

use std::marker::PhantomData;

use tactfs_layout::units::Ino;

/// An inode whose head is in memory.
#[derive(Clone, Copy)]
pub(crate) struct Pinned(Ino, PhantomData<*const ()>);

/// A regular file, with its maps.
#[derive(Clone, Copy)]
pub(crate) struct PinnedFile(pub(super) Pinned);

/// A directory, with its entries.
#[derive(Clone, Copy)]
pub(crate) struct PinnedDirectory(pub(super) Pinned);

impl Pinned {
    pub(super) fn new(ino: Ino) -> Self {
        Self(ino, PhantomData)
    }

    pub fn ino(self) -> Ino {
        self.0
    }
}

impl PinnedFile {
    pub fn ino(self) -> Ino {
        self.0.ino()
    }

    pub fn head(self) -> Pinned {
        self.0
    }
}

impl PinnedDirectory {
    pub fn ino(self) -> Ino {
        self.0.ino()
    }

    pub fn head(self) -> Pinned {
        self.0
    }
}
