//! What the cache has yet to be stocked with.

use std::collections::BTreeSet;

use tactfs_layout::units::Ino;

/// Beyond this many, the walk goes back to the first of them instead.
const MAX_CHANGED: usize = 1 << 16;

pub(crate) struct Backlog {
    /// Where the walk over all files goes on; `None` once it is through.
    next_ino: Option<Ino>,
    changed: BTreeSet<Ino>,
    /// Counts the times that a metadata page may have been left out, and how many of those a walk has made up for.
    pages_missed: u64,
    pages_made_up: u64,
}

impl Backlog {
    pub(super) fn new(next_ino: u64, has_all_pages: bool) -> Self {
        let next_ino = Some(Ino(next_ino.max(Ino::ROOT.0))).filter(|_| next_ino != u64::MAX);
        Self { next_ino, changed: BTreeSet::new(), pages_missed: (!has_all_pages).into(), pages_made_up: 0 }
    }

    /// What [`new`](Self::new) takes to carry on.
    pub(super) fn summary(&self) -> (u64, bool) {
        let first = self.next_ino.iter().chain(self.changed.first()).min();
        (first.map_or(u64::MAX, |ino| ino.0), self.missed_pages().is_none())
    }

    pub fn is_walking(&self) -> bool {
        self.next_ino.is_some() || self.missed_pages().is_some()
    }

    pub fn next_ino(&self) -> Option<Ino> {
        self.next_ino
    }

    pub fn walk_again(&mut self) {
        self.next_ino = Some(Ino::ROOT);
    }

    /// Unless it has been sent back meanwhile.
    pub fn walk_on(&mut self, from: Ino, to: Option<Ino>) {
        if self.next_ino == Some(from) {
            self.next_ino = to;
        }
    }

    pub fn changed(&self) -> &BTreeSet<Ino> {
        &self.changed
    }

    pub fn note_changed(&mut self, ino: Ino) {
        self.changed.insert(ino);
        if self.changed.len() > MAX_CHANGED {
            self.next_ino = self.next_ino.into_iter().chain(std::mem::take(&mut self.changed).pop_first()).min();
        }
    }

    pub fn take(&mut self, ino: Ino) {
        self.changed.remove(&ino);
    }

    pub(super) fn note_missed_page(&mut self) {
        self.pages_missed += 1;
    }

    /// If the pages are to be walked, what to tell [`make_up_pages`](Self::make_up_pages) afterwards.
    pub fn missed_pages(&self) -> Option<u64> {
        Some(self.pages_missed).filter(|&missed| missed > self.pages_made_up)
    }

    pub fn make_up_pages(&mut self, missed: u64) {
        self.pages_made_up = missed.min(self.pages_missed);
    }
}
