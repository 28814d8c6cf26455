//! Gathers changes, and says when they are to be made durable together.
//!
//! Commits are numbered. Each takes all changes made before it began, so the disks always hold a state that the pool was
//! once in, short only of file data that had not been written back.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt::Display;

use tactfs_layout::batch::Batch;
use tactfs_layout::inode::Inode;
use tactfs_layout::item::{Counters, Item};
use tactfs_layout::superblock::{Format, Pool};
use tactfs_layout::units::Ino;
use uuid::Uuid;

use super::timer::Timer;
use crate::error::{Error, Result};
use crate::step::{Event, Step, Stop, Waiters, until};

/// However much memory there is, a batch is kept to this many, so that no `fsync` waits long behind it.
const MAX_BATCH_BLOCKS: u64 = 80_000;
/// Of inodes, in pages that are half full.
const RECORDS_PER_BLOCK: u64 = 12;

enum Condition {
    Writable,
    ReadOnly,
    /// No disk was left to take a write or a commit. The disks keep the last commit, and nothing more is written to them.
    Halted(Error),
    Closed,
}

pub(crate) struct Ledger {
    batch: Batch,
    /// A batch that may take half as many is committed early; above this, further changes wait.
    most_blocks: u64,
    counters: Counters,
    /// Inodes whose records are added when the batch is sealed.
    changed: HashSet<Ino>,
    /// Those of the commit under way.
    sealed: HashSet<Ino>,
    /// Whether the open batch has more than writes: changes of names or attributes, truncations or preallocations.
    is_reshaped: bool,
    /// Of the last batch that this mount has sealed. Records under an earlier mount's may be on a disk that is away.
    intent_key: Option<u64>,
    /// The commit that changes made now belong to.
    open: u64,
    durable: u64,
    /// Of the pool as it was mounted, unless its format has extents with no generation.
    first_generation: Option<u64>,
    last_deletion: u64,
    /// Asking for a commit is no change, so a step that is still preparing may.
    wanted: Cell<u64>,
    timer: Timer,
    /// Blocks that the commit under way frees, and about how many it adds to the metadata.
    freeing_blocks: u64,
    growing_blocks: u64,
    condition: Condition,
    /// What has been accepted is being made durable for the last time.
    is_closing: bool,
    waiters: Waiters,
}

impl Ledger {
    pub fn new(counters: Counters, pool: &Pool, is_read_only: bool, waiters: Waiters) -> Self {
        Self {
            batch: Batch::default(),
            most_blocks: MAX_BATCH_BLOCKS,
            counters,
            changed: HashSet::new(),
            sealed: HashSet::new(),
            is_reshaped: false,
            intent_key: None,
            open: 1,
            durable: 0,
            first_generation: (pool.format > Format::One).then_some(pool.generation),
            last_deletion: 0,
            wanted: Cell::new(0),
            timer: Timer::default(),
            freeing_blocks: 0,
            growing_blocks: 0,
            condition: if is_read_only { Condition::ReadOnly } else { Condition::Writable },
            is_closing: false,
            waiters,
        }
    }

    /// Keeps the pages of a commit to what there is memory for.
    pub fn with_batches_of(self, blocks: u64) -> Self {
        Self { most_blocks: blocks.min(MAX_BATCH_BLOCKS), ..self }
    }

    pub fn check_writable(&self) -> Result<()> {
        match &self.condition {
            Condition::Writable => Ok(()),
            Condition::ReadOnly => Err(Error::ReadOnly),
            Condition::Halted(cause) => Err(cause.clone()),
            Condition::Closed => Err(Error::Closed),
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self.condition, Condition::ReadOnly)
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.condition, Condition::Closed)
    }

    pub fn halted_by(&self) -> Option<&Error> {
        if let Condition::Halted(cause) = &self.condition { Some(cause) } else { None }
    }

    pub fn halt(&mut self, cause: &dyn Display) {
        if matches!(self.condition, Condition::Writable) {
            tracing::error!("{cause}; the pool takes no more changes until it is mounted again");
            self.condition = Condition::Halted(Error::Io(cause.to_string()));
            self.waiters.wake_all();
        }
    }

    pub fn begin_closing(&mut self) {
        self.is_closing = true;
    }

    /// Ends every step. Returns whether the pool was writable until now.
    pub fn close(&mut self) -> bool {
        self.waiters.wake_all();
        matches!(std::mem::replace(&mut self.condition, Condition::Closed), Condition::Writable)
    }

    /// Every new change starts here.
    pub fn admit_change(&self, room_blocks: u64) -> Step<()> {
        if self.is_closing { Err(Error::Closed.into()) } else { self.limit_batch(room_blocks, 1) }
    }

    /// Waits while `times` the batch is too large for memory, or for the `room_blocks` that are left to commit it.
    pub fn limit_batch(&self, room_blocks: u64, times: u64) -> Step<()> {
        self.check_writable()?;
        let worst_case_blocks = self.batch.worst_case_blocks() + self.changed.len() as u64;
        let crowded = times * worst_case_blocks > (room_blocks / 4).min(self.most_blocks);
        if crowded || worst_case_blocks > self.most_blocks / 2 {
            self.request_commit(self.open);
        }
        until(!crowded, Event::Committed)
    }

    pub fn batch(&mut self) -> &mut Batch {
        &mut self.batch
    }

    /// For the extents of the open batch. Every commit raises the pool's generation, so this rises across mounts too.
    pub fn generation(&self) -> u64 {
        self.first_generation.map_or(0, |first| first + self.open)
    }

    /// No extent of this generation or an earlier one can be undone by a crash.
    pub fn durable_generation(&self) -> u64 {
        self.first_generation.map_or(0, |first| first + self.durable)
    }

    /// Has an inode's record committed, and returns the number of that commit.
    pub fn note_changed(&mut self, ino: Ino) -> u64 {
        self.changed.insert(ino);
        self.open
    }

    /// For any change by a program but a write. An intent would outlast it in a crash, so there can be none until it is
    /// committed.
    pub fn note_reshaped(&mut self) {
        self.is_reshaped = true;
    }

    /// The key for a record in the intent log, if there may be one. Waits for a commit that is under way.
    pub fn intent_key(&self) -> Step<Option<u64>> {
        let key = self.intent_key.filter(|_| !self.is_reshaped && !self.is_wanted() && self.check_writable().is_ok());
        until(key.is_none() || self.durable + 1 == self.open, Event::Committed).map(|()| key)
    }

    /// The commit that changes made now belong to.
    pub fn open(&self) -> u64 {
        self.open
    }

    /// Makes sure that there is another commit, even if nothing else changes.
    pub fn commit_soon(&mut self) {
        self.batch.put(&Item::Counters(self.counters));
    }

    /// Greater than the number of any inode.
    pub fn next_ino(&self) -> Ino {
        self.counters.next_ino
    }

    pub fn inodes(&self) -> u64 {
        self.counters.inodes
    }

    pub fn issue_ino(&mut self) -> Ino {
        let ino = self.counters.next_ino;
        (self.counters.next_ino, self.counters.inodes) = (Ino(ino.0 + 1), self.counters.inodes + 1);
        ino
    }

    pub fn count_deleted_inode(&mut self) {
        self.counters.inodes = self.counters.inodes.saturating_sub(1);
        self.last_deletion = self.open;
    }

    /// The commit that the latest deletion of an inode belongs to.
    pub fn last_deletion(&self) -> u64 {
        self.last_deletion
    }

    /// Blocks that are free once everything is committed.
    pub fn pending_free_blocks(&self) -> u64 {
        self.batch.freed_blocks() + self.freeing_blocks
    }

    /// About what the metadata grows by once everything is committed.
    pub fn pending_growth_blocks(&self) -> u64 {
        self.batch.growth_blocks() + self.changed.len() as u64 / RECORDS_PER_BLOCK + self.growing_blocks
    }

    fn changes(&self) -> usize {
        self.batch.len() + self.changed.len()
    }

    pub fn durable(&self) -> u64 {
        self.durable
    }

    /// The commit after which everything changed so far is durable.
    pub fn latest(&self) -> u64 {
        if self.changes() > 0 { self.open } else { self.open - 1 }
    }

    /// Whether the open batch has been asked for.
    pub fn is_wanted(&self) -> bool {
        self.wanted.get() >= self.open
    }

    fn request_commit(&self, number: u64) {
        if number > self.wanted.get() {
            self.wanted.set(number);
            self.waiters.wake(Event::CommitWanted);
        }
    }

    pub fn await_commit(&self, number: u64) -> Step<()> {
        if self.durable >= number {
            return Ok(());
        }
        self.check_writable()?;
        self.request_commit(number);
        Err(Stop::Wait(Event::Committed))
    }

    /// A program has finished with something in the open batch.
    pub fn hasten(&mut self) {
        self.timer.hasten();
    }

    pub fn commit_if_due(&mut self, now_s: f64) {
        if self.timer.handle_tick(now_s, self.changes() > 0) {
            self.request_commit(self.open);
        }
    }

    /// Opens the next batch. `record_of` gives a changed inode's record, unless it has been deleted.
    pub fn seal(
        &mut self,
        now_s: f64,
        unwritten_blocks: u64,
        mut record_of: impl FnMut(Ino) -> Option<Inode>,
    ) -> Batch {
        let mut batch = std::mem::take(&mut self.batch);
        self.sealed = std::mem::take(&mut self.changed);
        for &ino in &self.sealed {
            record_of(ino).into_iter().for_each(|record| batch.put(&Item::Inode(ino, record)));
        }
        self.counters.unwritten_blocks = unwritten_blocks;
        batch.put(&Item::Counters(self.counters));
        self.intent_key = self.first_generation.map(|_| Uuid::new_v4().as_u64_pair().1);
        (batch.intent_key, self.is_reshaped) = (self.intent_key.unwrap_or(0), false);
        self.timer.handle_sealed(now_s);
        (self.open, self.freeing_blocks) = (self.open + 1, batch.freed_blocks());
        self.growing_blocks = batch.growth_blocks();
        batch
    }

    /// The inodes with changes that are not yet durable.
    pub fn uncommitted(&self) -> impl Iterator<Item = Ino> {
        self.changed.union(&self.sealed).copied()
    }

    pub fn handle_committed(&mut self) {
        self.sealed.clear();
        (self.durable, self.freeing_blocks, self.growing_blocks) = (self.durable + 1, 0, 0);
        self.waiters.wake(Event::Committed);
    }
}
