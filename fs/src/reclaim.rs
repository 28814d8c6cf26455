//! Deletes inodes that have no name left, once nothing uses them.
//!
//! An orphan is recorded in the same commit that removes its last name, so a crash cannot leak it.

use std::collections::{BTreeSet, HashMap, HashSet};

use tactfs_layout::inode::MAX_FILE_BYTES;
use tactfs_layout::item::{Item, Key};
use tactfs_layout::units::Ino;

use crate::attributes::Attributes;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::node::Body;
use crate::state::{Event, State, Step, Stop, until};

/// A large file goes in slices of this many extents, so that the lock is never held for long.
const EXTENTS_PER_STEP: usize = 512;

#[derive(Default)]
pub(crate) struct Orphans {
    /// How often each inode has been looked up and not forgotten.
    holds: HashMap<Ino, u64>,
    in_use: HashSet<Ino>,
    unused: BTreeSet<Ino>,
}

impl Orphans {
    pub fn load(&mut self, ino: Ino) {
        self.unused.insert(ino);
    }

    pub fn is_reclaiming(&self) -> bool {
        !self.unused.is_empty()
    }
}

impl State {
    /// Keeps an inode from being deleted, whatever becomes of its names.
    pub fn hold(&mut self, ino: Ino) -> Step<Attributes> {
        if self.orphans.unused.contains(&ino) {
            return Err(Error::Stale.into());
        }
        let attributes = self.attributes(ino)?;
        *self.orphans.holds.entry(ino).or_default() += 1;
        Ok(attributes)
    }

    pub fn make_orphan(&mut self, ino: Ino) {
        self.ledger.batch.put(&Item::Orphan(ino));
        self.orphans.in_use.insert(ino);
        self.reclaim_if_unused(ino);
    }

    pub fn adopt_orphan(&mut self, ino: Ino) -> Result<()> {
        self.orphans.in_use.take(&ino).ok_or(Error::NotFound)?;
        self.ledger.batch.delete(Key::orphan(ino));
        Ok(())
    }

    pub fn reclaim_if_unused(&mut self, ino: Ino) {
        let is_open = self.nodes.peek(ino).is_some_and(|node| node.open_handles > 0);
        if !is_open && !self.orphans.holds.contains_key(&ino) && self.orphans.in_use.remove(&ino) {
            self.orphans.unused.insert(ino);
            self.waiters.wake(Event::Orphans);
        }
    }

    /// Deletes some of an orphan, and returns whether it is gone.
    fn reclaim(&mut self, ino: Ino) -> Step<bool> {
        self.limit_batch()?;
        if let Some(content) = self.nodes.whole(ino)?.content() {
            let kept = content.extents.iter().nth_back(EXTENTS_PER_STEP).map_or(0, |(range, _)| range.start);
            self.cut_data(ino, kept..MAX_FILE_BYTES)?;
            self.mark_changed(ino);
            if kept > 0 {
                return Ok(false);
            }
            self.await_jobs(ino, u64::MAX)?;
            self.store_time_map(ino, None)?;
            self.mark_settled(ino);
            self.set_damaged(ino, false);
            self.allocator.close_windows(ino);
        }
        self.mark_changed(ino);
        let (node, ledger) = (self.nodes.head(ino)?, &mut self.ledger);
        std::mem::take(&mut node.attributes)
            .into_keys()
            .for_each(|name| ledger.batch.delete(Key::attribute(ino, &name)));
        if !node.target.is_empty() {
            ledger.batch.delete(Key::target(ino));
        }
        ledger.batch.delete(Key::inode(ino));
        ledger.batch.delete(Key::orphan(ino));
        ledger.counters.inodes = ledger.counters.inodes.saturating_sub(1);
        (node.deleted, node.body) = (true, Body::None);
        Ok(true)
    }
}

impl Engine {
    /// Gives up `count` holds on an inode.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut state = self.lock();
        match state.orphans.holds.get_mut(&ino) {
            Some(holds) if *holds > count => *holds -= count,
            _ => {
                state.orphans.holds.remove(&ino);
                state.reclaim_if_unused(ino);
            }
        }
    }

    pub(crate) async fn await_reclaimed(&self) -> Result<()> {
        self.step(|state| {
            state.check_writable()?;
            until(!state.orphans.is_reclaiming(), Event::Orphans)
        })
        .await
    }

    pub(crate) async fn run_reclaimer(self) {
        let next = |state: &mut State| {
            state.check_writable()?;
            state.orphans.unused.first().copied().ok_or(Stop::Wait(Event::Orphans))
        };
        while let Ok(ino) = self.step(next).await {
            let outcome = self.step(|state| state.reclaim(ino)).await;
            if let Err(error) = &outcome {
                tracing::warn!("unlinked inode {} is left for the next mount to delete: {error}", ino.0);
            }
            if outcome != Ok(false) {
                let mut state = self.lock();
                state.orphans.unused.remove(&ino);
                state.waiters.wake(Event::Orphans);
            }
        }
    }
}
