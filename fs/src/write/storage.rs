//! The rooms that a change of data reaches into.

use std::ops::Range;

use tactfs_layout::inode::MAX_FILE_BYTES;
use tactfs_layout::units::Ino;
use tactfs_qos::request::Class;

use crate::commit::Ledger;
use crate::inodes::{FileEdit, Inodes, PinnedFile};
use crate::read::{Backing, Gathered, Reads};
use crate::space::SpaceAccount;
use crate::step::Step;
use crate::volume::Members;

/// Only borrowed, and only for as long as one step.
pub(crate) struct Storage<'a> {
    pub reads: &'a mut Reads,
    pub inodes: &'a mut Inodes,
    pub space: &'a mut SpaceAccount,
    pub ledger: &'a mut Ledger,
    pub members: &'a Members,
}

impl Storage<'_> {
    pub(super) fn reading(&mut self) -> (&mut Reads, Backing<'_>) {
        (self.reads, Backing { inodes: self.inodes, space: self.space, ledger: self.ledger, members: self.members })
    }

    pub fn gather(&mut self, file: PinnedFile, range: Range<u64>, class: Class) -> Step<Gathered> {
        self.reads.gather(self.members, self.inodes.file(file), range, class)
    }

    pub fn edit(&mut self, file: PinnedFile) -> FileEdit<'_> {
        self.inodes.edit_file(self.ledger, self.space, file)
    }

    /// Removes a range from every layer and from the cache. It must end on a block boundary or past the end of the file.
    pub fn cut(&mut self, file: PinnedFile, range: Range<u64>) {
        self.edit(file).cut(range.clone());
        self.reads.invalidate(self.members, file.ino(), range);
    }

    pub(super) fn resize(&mut self, file: PinnedFile, size: u64) {
        self.edit(file).resize(size);
        self.reads.invalidate(self.members, file.ino(), size..MAX_FILE_BYTES);
    }

    pub(super) fn unsettle(&mut self, ino: Ino) {
        self.inodes.marks_mut().unsettle(self.ledger, ino);
    }
}
