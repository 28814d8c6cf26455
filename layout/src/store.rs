//! The metadata store: one redb table, and the protocol that makes changes to it durable.
//!
//! A commit has two phases. First the new pages are written and flushed, on every mirror; the file data that they refer to
//! has been flushed already. Only then are the superblocks written and flushed. Whichever superblocks survive a power cut,
//! all that they refer to is on the disks.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::allocator::Allocator;
use crate::assembly::{Assembly, Label};
use crate::batch::Batch;
use crate::buffer::Slice;
use crate::containment::{Contained, contain};
use crate::error::{Result, StoreError};
use crate::item::{Item, Key, Kind};
use crate::page_table::Root;
pub use crate::pages::PageTally;
use crate::pages::{Allocate, Pages, require_mirrors};
use crate::superblock::{Member, Pool, Superblock};
use crate::units::{Address, DiskId, Run, merged};
use crate::used_space::{mark_free, mark_used};
use crate::volume::{Volume, joined};

const ITEMS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("items");

pub struct Store {
    /// After any failed read the database refuses all work, and is opened again.
    database: RwLock<Option<Arc<Contained<Database>>>>,
    cache_bytes: u64,
    pages: Pages,
    volume: Arc<dyn Volume>,
    /// Held throughout a commit.
    superblocks: Mutex<Superblocks>,
}

/// What the next superblocks will say.
pub struct Superblocks {
    pub pool: Pool,
    /// Indexed as the members are.
    pub labels: Vec<Label>,
}

/// The blocks that a durable commit has made free.
pub struct Released {
    pub data: Vec<Run>,
    pub metadata: Vec<Address>,
}

impl Store {
    /// Reads only. A pool that has never been committed opens as an empty store.
    pub fn open(volume: Arc<dyn Volume>, assembly: &Assembly, cache_bytes: u64) -> Result<Self> {
        let pages = Pages::open(volume.clone(), assembly.pool.root)?;
        let superblocks = Mutex::new(Superblocks { pool: assembly.pool.clone(), labels: assembly.labels.clone() });
        let store = Self { database: RwLock::default(), cache_bytes, pages, volume, superblocks };
        store.reopen()?;
        Ok(store)
    }

    /// An empty store whose first commit replaces this one.
    pub(crate) fn successor(&self) -> Result<Self> {
        let Superblocks { pool, labels } = &*self.superblocks.lock();
        let mut assembly = Assembly::new(Pool { root: Root::default(), ..pool.clone() }, Vec::new());
        assembly.labels.clone_from(labels);
        Self::open(self.volume.clone(), &assembly, self.cache_bytes)
    }

    /// No commit may be under way.
    fn reopen(&self) -> Result<Arc<Contained<Database>>> {
        let mut database = self.database.write();
        let backend = self.pages.take_over();
        *database = None;
        let opened = contain(|| {
            Ok(Database::builder().set_cache_size(self.cache_bytes as usize).create_with_backend(backend)?)
        })?;
        Ok(database.insert(Arc::new(Contained::new(opened))).clone())
    }

    /// Visits the committed items in a range, in key order. May wait for a disk.
    pub fn scan(&self, keys: Range<Key>, mut visit: impl FnMut(Item) -> ControlFlow<()>) -> Result<()> {
        let mut outcome = Ok(());
        self.scan_bytes(keys, |key, value| match Item::decode(key, value) {
            Ok(item) => visit(item),
            Err(error) => {
                outcome = Err(error);
                ControlFlow::Break(())
            }
        })?;
        outcome
    }

    pub(crate) fn scan_bytes(
        &self,
        keys: Range<Key>,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let Range { start: Key(mut next), end: Key(end) } = keys;
        let mut attempt = |database: Option<Arc<Contained<Database>>>| {
            contain(|| {
                let database = database.ok_or(StoreError::Malformed("database header"))?;
                let table = database.begin_read()?.open_table(ITEMS)?;
                for entry in table.range(&next.clone()[..]..&end[..])? {
                    let (key, value) = entry?;
                    if visit(key.value(), value.value()).is_break() {
                        break;
                    }
                    next.clear();
                    next.extend(key.value().iter().chain(&[0]));
                }
                Ok(())
            })
        };
        let database = self.database.read().clone();
        attempt(database.clone()).or_else(|_: StoreError| {
            // The failure may have been another reader's, so the scan gets one more try with the database to itself.
            let _no_commit = self.superblocks.lock();
            let is_current = self.database.read().as_ref().map(Arc::as_ptr) == database.as_ref().map(Arc::as_ptr);
            let database = if is_current { Some(self.reopen()?) } else { self.database.read().clone() };
            attempt(database).inspect_err(|_| drop(self.reopen()))
        })
    }

    pub(crate) fn metadata_blocks(&self) -> Vec<Address> {
        self.pages.blocks()
    }

    /// An allocator that knows what the last commit uses.
    pub fn allocator(&self) -> Result<Allocator> {
        let mut allocator = Allocator::new(&self.pool());
        let mut sound = true;
        self.scan(Key::of_pool(Kind::Used, Kind::Owner), |item| {
            sound &= matches!(item, Item::Used(run) if allocator.mark_data(run));
            ControlFlow::Continue(())
        })?;
        sound &= self.pages.blocks().into_iter().all(|block| allocator.mark_metadata(block));
        if sound { Ok(allocator) } else { Err(StoreError::Malformed("map of used space")) }
    }

    pub fn pool(&self) -> Pool {
        self.superblocks.lock().pool.clone()
    }

    /// Whether a commit would heal or move some pages, even with an empty batch.
    pub fn has_pages_to_rewrite(&self) -> bool {
        self.pages.has_pages_to_rewrite()
    }

    /// Verifies every copy of `count` pages from number `first` on. The next commit writes anew those that have a bad
    /// copy, and those whose disks are `misplaced`.
    pub fn tend_pages(&self, first: usize, count: usize, misplaced: &dyn Fn(&[DiskId]) -> bool) -> PageTally {
        self.pages.tend(first, count, misplaced)
    }

    /// Makes `batch` durable. After a failure the store must not be committed again.
    pub fn commit(&self, batch: Batch, allocate: &mut Allocate<'_>) -> Result<Released> {
        let mut superblocks = self.superblocks.lock();
        let database = self.database.read().clone().ok_or(StoreError::Malformed("database header"));
        match database.and_then(|database| contain(|| apply(&database, &batch))) {
            Err(StoreError::Database(_)) => self.reopen().and_then(|database| contain(|| apply(&database, &batch))),
            outcome => outcome,
        }?;
        let checkpoint = self.pages.checkpoint(allocate)?;
        let mut disks: BTreeSet<DiskId> = checkpoint.mirrors.iter().flatten().copied().collect();
        self.volume.flush(&Vec::from_iter(disks.iter().copied()));
        require_mirrors(&*self.volume, &checkpoint.mirrors)?;

        superblocks.pool.root = checkpoint.root;
        // Disks with nothing new are left alone, so that they can sleep; but all must learn that one has gone.
        disks.extend(batch.claimed.iter().map(|run| run.start.disk));
        let pool = &superblocks.pool;
        if pool.disks().any(|(disk, member)| !member.behind && !self.volume.is_online(disk)) {
            disks.extend(pool.disks().map(|(disk, _)| disk));
        }
        self.stamp(&mut superblocks, disks, false);
        require_mirrors(&*self.volume, &checkpoint.mirrors)?;
        Ok(Released { data: batch.freed, metadata: checkpoint.superseded })
    }

    /// Starts a writable mount. A crash may have left some disk pointing at blocks that are about to be reused.
    pub fn begin_lineage(&self) -> Result<()> {
        let (mut superblocks, lineage) = (self.superblocks.lock(), uuid::Uuid::new_v4().as_u64_pair().1);
        let disks = self.online_disks(&superblocks.pool);
        // A killed daemon's last superblocks may be only in the drives' caches, with the ones before about to be replaced.
        self.volume.flush(&disks);
        disks.iter().for_each(|disk| superblocks.pool.members[disk.index()].lineage = lineage);
        self.stamp(&mut superblocks, disks, false);
        superblocks.pool.lineage = lineage;
        self.stamp_all(&mut superblocks)
    }

    /// Changes what the superblocks say, and brings all of them on all disks up to date.
    pub fn update<T>(&self, change: impl FnOnce(&mut Superblocks) -> T) -> Result<T> {
        let mut superblocks = self.superblocks.lock();
        let outcome = change(&mut superblocks);
        // The second stamp records that the first is on every disk, so that any earlier copy of one shows as outdated.
        let disks = self.online_disks(&superblocks.pool);
        self.stamp(&mut superblocks, disks, false);
        self.stamp_all(&mut superblocks).map(|()| outcome)
    }

    fn online_disks(&self, pool: &Pool) -> Vec<DiskId> {
        pool.disks().map(|(disk, _)| disk).filter(|&disk| self.volume.is_online(disk)).collect()
    }

    fn stamp_all(&self, superblocks: &mut Superblocks) -> Result<()> {
        let disks = self.online_disks(&superblocks.pool);
        self.stamp(superblocks, disks.clone(), true);
        require_mirrors(&*self.volume, &BTreeSet::from([disks]))
    }

    fn stamp(&self, superblocks: &mut Superblocks, disks: impl IntoIterator<Item = DiskId>, anchors_too: bool) {
        let Superblocks { pool, labels } = superblocks;
        let is_online = |disk: &DiskId| self.volume.is_online(*disk);
        pool.generation += 1;
        (0..).map(DiskId).zip(&mut pool.members).for_each(|(disk, member)| member.behind |= !is_online(&disk));
        let disks: Vec<DiskId> = disks.into_iter().filter(is_online).collect();
        let mut writes = Vec::new();
        for &disk in &disks {
            let (label, blocks) = (&mut labels[disk.index()], pool.members[disk.index()].blocks);
            label.in_second_pair = !label.in_second_pair;
            let superblock = Superblock { pool: pool.clone(), disk, calibration: label.calibration.clone() };
            let encoded = Slice::from(superblock.encode());
            let anchors = Member::anchor_slots(blocks).into_iter().filter(|_| anchors_too);
            let slots = Member::commit_slots(blocks, label.in_second_pair).into_iter().chain(anchors);
            writes.extend(slots.map(|block| (Address { disk, block }, encoded.clone())));
        }
        self.volume.write(joined(writes));
        self.volume.flush(&disks);
        disks.into_iter().filter(is_online).for_each(|disk| pool.members[disk.index()].stamped = pool.generation);
    }
}

fn apply(database: &Database, batch: &Batch) -> Result<()> {
    let mut transaction = database.begin_write()?;
    // Without this, opening would walk the whole tree to find the database's free pages.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(ITEMS)?;
    for (key, value) in &batch.items {
        match value {
            Some(value) => drop(table.insert(&key.0[..], &value[..])?),
            None => drop(table.remove(&key.0[..])?),
        }
    }
    merged(&batch.claimed).into_iter().try_for_each(|run| mark_used(&mut table, run))?;
    merged(&batch.freed).into_iter().try_for_each(|run| mark_free(&mut table, run))?;
    drop(table);
    Ok(transaction.commit()?)
}
