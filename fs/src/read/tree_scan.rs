//! Reads ahead of a program that reads small files in the order in which they were made, as `tar` and `cp -r` do.

use tactfs_layout::units::Ino;
use tactfs_qos::request::{Class, Flow};

use super::fetcher::Fetcher;
use super::snapshot::Backing;

/// Directories and deleted files leave gaps in the numbers.
const MAX_STEP: u64 = 8;
const MIN_STREAK: u32 = 4;
const BATCH_FILES: u64 = 32;
const MAX_FILE_BYTES: u64 = 128 << 10;
const CLASS: Class = Class::Bulk(Flow(0));

#[derive(Default)]
pub(super) struct TreeScan {
    last: u64,
    streak: u32,
    /// The first inode whose data has not been requested.
    next: u64,
}

impl TreeScan {
    /// To be called when a file is read from its start. Inodes are loaded one batch before their data is requested.
    pub fn follow(
        &mut self,
        Ino(read): Ino,
        fetcher: &mut Fetcher,
        Backing { inodes, ledger, members, .. }: Backing<'_>,
    ) {
        if !(1..=MAX_STEP).contains(&read.wrapping_sub(std::mem::replace(&mut self.last, read))) {
            (self.streak, self.next) = (0, read);
        }
        self.streak = self.streak.saturating_add(1);
        if self.streak < MIN_STREAK || self.next > read + BATCH_FILES {
            return;
        }
        let first = self.next.max(read + 1);
        self.next = first + BATCH_FILES;
        for ino in (first..ledger.next_ino().0.min(first + 2 * BATCH_FILES)).map(Ino) {
            let file = inodes.pin(ino).ok().and_then(|_| inodes.peek_file(ino)).filter(|_| ino.0 < first + BATCH_FILES);
            if let Some(file) = file.filter(|file| (1..=MAX_FILE_BYTES).contains(&file.inode.size)) {
                fetcher.fetch(members, file, 0..file.inode.size, CLASS);
            }
        }
    }
}
