//! Gathers changes, and makes them durable together.
//!
//! Commits are numbered. Each takes all changes made before it began, so the disks always hold a state that the pool was
//! once in, short only of file data that had not been written back.

use std::collections::HashSet;

use tactfs_layout::batch::Batch;
use tactfs_layout::item::{Counters, Item};
use tactfs_layout::units::Ino;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::state::{Event, State, Step, Stop, until};

const INTERVAL_S: f64 = 5.0;
/// A batch of this many changes is committed early; at twice as many, further changes wait.
const EAGER_CHANGES: usize = 40_000;

pub(crate) struct Ledger {
    pub batch: Batch,
    pub counters: Counters,
    /// Inodes whose records are added when the batch is sealed.
    changed: HashSet<Ino>,
    /// The commit that changes made now belong to.
    open: u64,
    pub durable: u64,
    wanted: u64,
    opened_s: f64,
    /// Files whose write jobs, up to the given one, must be in the open commit.
    awaited_jobs: Vec<(Ino, u64)>,
    /// Blocks that the commit under way frees.
    freeing_blocks: u64,
}

impl Ledger {
    pub fn new(counters: Counters) -> Self {
        let (batch, changed, awaited_jobs) = Default::default();
        Self {
            batch,
            counters,
            changed,
            open: 1,
            durable: 0,
            wanted: 0,
            opened_s: 0.0,
            awaited_jobs,
            freeing_blocks: 0,
        }
    }

    fn changes(&self) -> usize {
        self.batch.len() + self.changed.len()
    }

    /// The commit after which everything changed so far is durable.
    pub fn latest(&self) -> u64 {
        if self.changes() > 0 { self.open } else { self.open - 1 }
    }

    /// Blocks that are free once everything is committed.
    pub fn pending_free_blocks(&self) -> u64 {
        self.batch.freed_blocks() + self.freeing_blocks
    }
}

impl State {
    /// Notes that a node in memory has changed, which keeps it there until that is durable.
    pub fn mark_changed(&mut self, ino: Ino) {
        if let Ok(node) = self.nodes.head(ino) {
            node.changed_in = self.ledger.open;
            self.ledger.changed.insert(ino);
        }
    }

    /// Every new change starts here.
    pub fn admit_change(&mut self) -> Step<()> {
        if self.closing { Err(Error::Closed.into()) } else { self.limit_batch() }
    }

    /// Waits while the batch is too large for memory, or for the space left to commit it.
    pub fn limit_batch(&mut self) -> Step<()> {
        self.check_writable()?;
        let ledger = &self.ledger;
        let worst_case_blocks = ledger.batch.worst_case_blocks() + ledger.changed.len() as u64;
        let crowded = worst_case_blocks > (self.allocator.room_for_metadata() / 4).min(2 * EAGER_CHANGES as u64);
        if crowded || ledger.changes() > EAGER_CHANGES {
            self.request_commit(self.ledger.open);
        }
        until(!crowded, Event::Committed)
    }

    fn request_commit(&mut self, number: u64) {
        if number > self.ledger.wanted {
            self.ledger.wanted = number;
            self.waiters.wake(Event::CommitWanted);
        }
    }

    pub fn await_commit(&mut self, number: u64) -> Step<()> {
        if self.ledger.durable >= number {
            return Ok(());
        }
        self.check_writable()?;
        self.request_commit(number);
        Err(Stop::Wait(Event::Committed))
    }

    /// Makes sure that there is another commit, even if nothing else changes.
    pub fn commit_soon(&mut self) {
        self.ledger.batch.put(&Item::Counters(self.ledger.counters));
    }

    /// Keeps the changes that this step goes on to make from becoming durable before the file's data does.
    pub fn commit_only_with(&mut self, ino: Ino) -> Step<()> {
        if self.nodes.peek_content(ino).is_some_and(|content| content.is_dirty()) {
            // A commit that is already waiting for data must not be put off for ever.
            until(self.ledger.wanted < self.ledger.open || self.ledger.awaited_jobs.is_empty(), Event::Committed)?;
            self.start_jobs(ino, u64::MAX)?;
            self.ledger.awaited_jobs.push((ino, self.serial));
        }
        Ok(())
    }

    pub fn commit_if_due(&mut self, now_s: f64) {
        if self.ledger.changes() == 0 {
            self.ledger.opened_s = now_s;
        } else if now_s >= self.ledger.opened_s + INTERVAL_S {
            self.request_commit(self.ledger.open);
        }
    }

    fn seal_batch(&mut self) -> Step<Batch> {
        self.check_writable()?;
        until(self.ledger.wanted >= self.ledger.open, Event::CommitWanted)?;
        for (ino, _) in self.ledger.awaited_jobs.clone() {
            self.hurry_jobs(ino);
        }
        while let Some(&(ino, last)) = self.ledger.awaited_jobs.last() {
            self.await_jobs(ino, last)?;
            self.ledger.awaited_jobs.pop();
        }
        let mut batch = std::mem::take(&mut self.ledger.batch);
        for ino in std::mem::take(&mut self.ledger.changed) {
            if let Some(node) = self.nodes.peek(ino) {
                batch.put(&Item::Inode(ino, node.record()));
            }
            self.nodes.recharge(ino);
        }
        batch.put(&Item::Counters(self.ledger.counters));
        self.ledger.open += 1;
        self.ledger.opened_s = self.clock.now_s();
        self.ledger.freeing_blocks = batch.freed_blocks();
        Ok(batch)
    }
}

impl Engine {
    /// Returns once all changes made before the call are durable.
    pub(crate) async fn commit(&self) -> Result<()> {
        let number = self.lock().ledger.latest();
        self.step(|state| state.await_commit(number)).await
    }

    pub(crate) fn run_committer(&self) {
        while let Ok(batch) = pollster::block_on(self.step(State::seal_batch)) {
            let result = self.0.store.commit(batch, &mut |purpose, pages| {
                let mut state = self.lock();
                state.notice_failures();
                state.allocator.allocate_metadata(purpose, pages)
            });
            let mut state = self.lock();
            match result {
                Ok(released) => {
                    released.data.into_iter().for_each(|run| state.allocator.release_data(run));
                    released.metadata.into_iter().for_each(|block| state.allocator.release_metadata(block));
                    state.ledger.freeing_blocks = 0;
                    state.ledger.durable += 1;
                    state.waiters.wake(Event::Committed);
                }
                Err(error) => state.halt(&error),
            }
        }
    }
}
