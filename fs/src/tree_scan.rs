//! Reads ahead of a program that reads small files in the order in which they were made, as `tar` and `cp -r` do.

use tactfs_layout::units::Ino;
use tactfs_qos::request::{Class, Flow};

use crate::state::State;

/// Directories and deleted files leave gaps in the numbers.
const MAX_STEP: u64 = 8;
const MIN_STREAK: u32 = 4;
const BATCH_FILES: u64 = 32;
const MAX_FILE_BYTES: u64 = 128 << 10;
const CLASS: Class = Class::Bulk(Flow(0));

#[derive(Default)]
pub(crate) struct TreeScan {
    last: u64,
    streak: u32,
    /// The first inode whose data has not been requested.
    next: u64,
}

impl State {
    /// To be called when a file is read from its start. Inodes are loaded one batch before their data is requested.
    pub fn follow_tree_scan(&mut self, Ino(read): Ino) {
        let scan = &mut self.tree_scan;
        if !(1..=MAX_STEP).contains(&read.wrapping_sub(std::mem::replace(&mut scan.last, read))) {
            (scan.streak, scan.next) = (0, read);
        }
        scan.streak = scan.streak.saturating_add(1);
        if scan.streak < MIN_STREAK || scan.next > read + BATCH_FILES {
            return;
        }
        let first = scan.next.max(read + 1);
        scan.next = first + BATCH_FILES;
        for ino in (first..self.ledger.counters.next_ino.0.min(first + 2 * BATCH_FILES)).map(Ino) {
            let size = self.nodes.head(ino).ok().filter(|node| node.content().is_some()).map(|node| node.inode.size);
            if let Some(size @ 1..=MAX_FILE_BYTES) = size.filter(|_| ino.0 < first + BATCH_FILES) {
                _ = self.fetch(ino, 0..size, CLASS);
            }
        }
    }
}
