//! The metadata store: one redb table, and the protocol that makes changes to it durable.
//!
//! A commit has two phases. First the new pages are written and flushed, on every mirror; the file data that they refer to
//! has been flushed already. Only then are the superblocks written and flushed. Whichever superblocks survive a power cut,
//! all that they refer to is on the disks.

use std::collections::BTreeSet;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable};

use crate::allocator::Allocator;
use crate::assembly::{Assembly, Label};
use crate::batch::{Batch, Piece};
use crate::buffer::Slice;
use crate::complaints::Limit;
use crate::containment::{Contained, contain};
use crate::edit::{ITEMS, apply};
use crate::error::{Result, StoreError};
use crate::gate::{Gate, NAMED_NODE_BYTES};
use crate::history::{History, lacks_what_came_before};
use crate::item::{Item, Key, Kind};
use crate::label::roots_from;
use crate::page_reader::PageReader;
use crate::page_table::Root;
pub use crate::pages::PageTally;
use crate::pages::{Allocate, Checkpoint, Pages, require_mirrors};
use crate::reclaim::Reclaimer;
use crate::scatter::{find_top, scattered};
use crate::superblock::{Pool, Superblock};
use crate::units::{Address, BLOCK, DiskId, MIB, Run};
use crate::volume::{Volume, joined};

const INCOMPLETE: &str = "the last commit is not all on the disks, as when a disk or its enclosure drops flushes and the power is cut. An earlier commit may have what it lacks, and writing would destroy that: run `tactfs fsck`, which says what `--repair` would lose, or mount with -o ro";

/// Which of a disk's superblocks a stamp writes.
#[derive(Clone, Copy, PartialEq)]
enum Slots {
    NextPair,
    NextPairAndAnchors,
    /// All but one for each commit that it names.
    Spare,
}

pub struct Store {
    /// After any failed read the database refuses all work, and is opened again.
    database: RwLock<Option<Arc<Contained<Database>>>>,
    cache_bytes: u64,
    gate: Gate,
    reclaimer: Reclaimer,
    retries: Mutex<Limit>,
    unreclaimed: Mutex<Limit>,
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
    ///
    /// The database may cache `cache_bytes` of pages, and the page table as much again.
    pub fn open(volume: Arc<dyn Volume>, assembly: &Assembly, cache_bytes: u64) -> Result<Self> {
        let reader = PageReader::new(volume.clone());
        reader.complaints.name_disks(&assembly.pool, &assembly.labels);
        let (gate, free) = Gate::with_free_pages(Pages::open(reader, assembly.pool.root, cache_bytes)?);
        let reclaimer = Reclaimer::new(&gate.pages, &free);
        let superblocks = Mutex::new(Superblocks { pool: assembly.pool.clone(), labels: assembly.labels.clone() });
        let (retries, unreclaimed) = Default::default();
        let store = Self {
            database: RwLock::default(),
            cache_bytes,
            gate,
            reclaimer,
            retries,
            unreclaimed,
            volume,
            superblocks,
        };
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
        let backend = self.gate.take_over();
        *database = None;
        Ok(database.insert(Arc::new(self.open_database(backend)?)).clone())
    }

    /// The gate has to know the children of every branch that the database may have cached, so all that bounds it is to
    /// start both afresh. That interrupts scans, and is put off a while for their sake. No commit may be under way.
    fn relieve_gate(&self) {
        let is_idle = self.database.read().as_ref().is_some_and(|database| Arc::strong_count(database) == 1);
        if self.is_gate_above(if is_idle { 1 } else { 2 })
            && let Err(error) = self.gate.forget().and_then(|()| self.reopen())
        {
            self.note_retry(&error);
        }
    }

    fn is_gate_above(&self, shares: u64) -> bool {
        self.gate.named_nodes() * NAMED_NODE_BYTES > shares * (self.cache_bytes / 4).max(MIB)
    }

    fn open_database(&self, gate: Gate) -> Result<Contained<Database>> {
        let open = || Ok(Database::builder().set_cache_size(self.cache_bytes as usize).create_with_backend(gate)?);
        contain(open).map(Contained::new)
    }

    /// Tries the database's map of free pages and its own tables, on a copy in memory of the last commit.
    pub(crate) fn verify_database(&self) -> Result<()> {
        let pages = Pages::open(PageReader::new(self.volume.clone()), self.pool().root, 4 * MIB)?;
        let gate = Gate::new(pages);
        gate.check_map()?;
        let database = self.open_database(gate)?;
        contain(|| Ok(database.begin_read()?.open_table(ITEMS).map(drop)?))?;
        // Only a transaction opens all of the database's own tables.
        apply(&database, &Batch::default())
    }

    /// For a failure that a second attempt may hide from the caller.
    fn note_retry(&self, error: &StoreError) {
        if let Some(others) = self.retries.lock().admit() {
            tracing::info!("{error}{others}; opening the database anew");
        }
    }

    pub(crate) fn volume(&self) -> Arc<dyn Volume> {
        self.volume.clone()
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

    fn scan_bytes(&self, keys: Range<Key>, mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        let Range { start: Key(mut next), end: Key(end) } = keys;
        let mut attempt = |database: Option<Arc<Contained<Database>>>| {
            contain(|| {
                let database = database.ok_or(StoreError::Malformed("database header"))?;
                let table = database.begin_read()?.open_table(ITEMS)?;
                for entry in table.range(&next.clone()[..]..&end[..])? {
                    let (key, value) = entry?;
                    if *key.value() < *next {
                        return Err(StoreError::Malformed("order of items"));
                    }
                    if visit(key.value(), value.value()).is_break() {
                        break;
                    }
                    next.clear();
                    next.extend(key.value().iter().chain(&[0]));
                }
                Ok(())
            })
        };
        if let Some(_no_commit) = self.is_gate_above(1).then(|| self.superblocks.try_lock()).flatten() {
            self.relieve_gate();
        }
        let database = self.database.read().clone();
        attempt(database.clone()).or_else(|error: StoreError| {
            self.note_retry(&error);
            // The failure may have been another reader's, so the scan gets one more try with the database to itself.
            let _no_commit = self.superblocks.lock();
            let is_current = self.database.read().as_ref().map(Arc::as_ptr) == database.as_ref().map(Arc::as_ptr);
            let database = if is_current { Some(self.reopen()?) } else { self.database.read().clone() };
            attempt(database).inspect_err(|_| {
                if let Err(error) = self.reopen() {
                    self.note_retry(&error);
                }
            })
        })
    }

    /// About what it has now.
    #[doc(hidden)]
    pub fn memory_bytes(&self) -> u64 {
        let (pages, count) = (&self.gate.pages, self.gate.pages.count() as u64);
        // The database's map of free pages has two bits for each, and a transaction makes copies of it.
        self.cache_bytes.min(count * BLOCK) + count + pages.memory_bytes() + self.gate.memory_bytes()
    }

    /// For when the disks are about to be let go, which fails the reads of work in the background.
    #[doc(hidden)]
    pub fn stop_reporting_damage(&self) {
        self.gate.pages.complaints().silence();
    }

    /// How many reads of the disks all its work has taken.
    #[doc(hidden)]
    pub fn disk_reads(&self) -> u64 {
        self.gate.pages.disk_reads()
    }

    /// The pieces of `keys` to [repack](Batch::repack), if scanning them takes many more reads than it need.
    #[doc(hidden)]
    pub fn scattered(&self, keys: &Range<Key>) -> Result<Vec<Piece>> {
        let no_commit = self.superblocks.lock();
        let (database, pages) = (self.database.read().clone(), self.gate.pages.current());
        let database = database.ok_or(StoreError::Malformed("database header"))?;
        // Keeps later commits from reusing the pages.
        let (_reading, top) = (contain(|| Ok(database.begin_read()?))?, find_top(&pages)?);
        drop(no_commit);
        // A piece must fit the cache, both as it was and as it will be.
        let piece_blocks = (self.cache_bytes / 4).clamp(MIB, 8 * MIB) / BLOCK;
        top.map_or(Ok(Vec::new()), |top| scattered(&pages, &top, keys, piece_blocks))
    }

    /// An allocator that knows what the last commit uses.
    pub fn allocator(&self) -> Result<Allocator> {
        let mut allocator = Allocator::new(&self.pool());
        let blocks = self.gate.pages.blocks();
        let mut sound = !blocks.has_repeats && blocks.runs().all(|run| allocator.mark_metadata_run(run));
        drop(blocks);
        self.scan(Key::of_pool(Kind::Used, Kind::Owner), |item| {
            sound &= matches!(item, Item::Used(run) if allocator.mark_data(run));
            ControlFlow::Continue(())
        })?;
        if sound { Ok(allocator) } else { Err(StoreError::Malformed("map of used space")) }
    }

    pub fn pool(&self) -> Pool {
        self.superblocks.lock().pool.clone()
    }

    /// Whether a commit would heal or move some pages, or free more than a few, even with an empty batch.
    pub fn has_pages_to_rewrite(&self) -> bool {
        self.gate.pages.has_pages_to_rewrite() || self.reclaimer.has_work(&self.gate.pages)
    }

    /// Verifies every copy of `count` pages from number `first` on. The next commit writes anew those that have a bad
    /// copy, and those whose disks are `misplaced`.
    pub fn tend_pages(&self, first: usize, count: usize, misplaced: &dyn Fn(&[DiskId]) -> bool) -> PageTally {
        self.gate.pages.tend(first, count, misplaced)
    }

    /// Offers the cache those of `count` pages from number `first` on that it lacks. Returns where to go on.
    #[doc(hidden)]
    pub fn stock_pages(&self, first: usize, count: usize) -> Option<usize> {
        self.gate.pages.stock(first, count)
    }

    /// Makes `batch` durable. After a failure the store must not be committed again.
    pub fn commit(&self, batch: Batch, allocate: &mut Allocate<'_>) -> Result<Released> {
        let mut superblocks = self.superblocks.lock();
        let checkpoint = self.write_pages(&batch, allocate)?;
        (superblocks.pool.root, superblocks.pool.intent_key) = (checkpoint.root, batch.intent_key);
        batch.scheme.into_iter().for_each(|scheme| scheme.apply_to(&mut superblocks.pool));
        let mut disks: BTreeSet<DiskId> = checkpoint.mirrors.iter().flatten().copied().collect();
        // Disks with nothing new are left alone, so that they can sleep; but all must learn that one has gone.
        disks.extend(batch.claimed.iter().map(|run| run.start.disk));
        let pool = &superblocks.pool;
        if pool.disks().any(|(disk, member)| !member.behind && !self.volume.is_online(disk)) {
            disks.extend(pool.disks().map(|(disk, _)| disk));
        }
        self.stamp(&mut superblocks, disks, Slots::NextPair);
        require_mirrors(&*self.volume, &checkpoint.mirrors)?;
        self.volume.uncache(&checkpoint.superseded);
        Ok(Released { data: batch.freed, metadata: checkpoint.superseded })
    }

    /// A step of a repair, which no superblock names yet. Returns the blocks that it has replaced.
    pub(crate) fn stage(&self, batch: &Batch, allocate: &mut Allocate<'_>) -> Result<Vec<Address>> {
        let _no_commit = self.superblocks.lock();
        self.write_pages(batch, allocate).map(|checkpoint| checkpoint.superseded)
    }

    /// A commit for a repair. It is stamped on all disks, and every commit that they name keeps a superblock.
    pub(crate) fn commit_beside_earlier(&self, batch: &Batch, allocate: &mut Allocate<'_>) -> Result<()> {
        let mut superblocks = self.superblocks.lock();
        let checkpoint = self.write_pages(batch, allocate)?;
        let disks = self.online_disks(&superblocks.pool);
        superblocks.pool.root = checkpoint.root;
        self.stamp(&mut superblocks, disks, Slots::Spare);
        require_mirrors(&*self.volume, &checkpoint.mirrors)
    }

    /// The first phase of a commit.
    fn write_pages(&self, batch: &Batch, allocate: &mut Allocate<'_>) -> Result<Checkpoint> {
        self.transact(batch)?;
        // What one transaction lets go is free only after the next, and whoever deletes wants the room at once.
        if self.reclaimer.wants_transaction(&self.gate.pages) {
            self.transact(&Batch::default())?;
        }
        if let Err(error) = self.reclaimer.sweep(&self.gate.pages)
            && let Some(others) = self.unreclaimed.lock().admit()
        {
            tracing::warn!("{error}{others}; deleted metadata keeps its space, so unmount and run `tactfs fsck`");
        }
        let checkpoint = self.gate.pages.checkpoint(allocate)?;
        let disks: BTreeSet<DiskId> = checkpoint.mirrors.iter().flatten().copied().collect();
        self.volume.flush(&Vec::from_iter(disks));
        require_mirrors(&*self.volume, &checkpoint.mirrors).map(|()| checkpoint)
    }

    fn transact(&self, batch: &Batch) -> Result<()> {
        self.gate.check_map()?;
        self.relieve_gate();
        let database = self.database.read().clone().ok_or(StoreError::Database("it could not be opened".into()));
        match database.and_then(|database| apply(&database, batch)) {
            Err(error @ StoreError::Database(_)) => {
                self.note_retry(&error);
                self.reopen().and_then(|database| apply(&database, batch))
            }
            outcome => outcome,
        }
    }

    /// Starts a writable mount. A crash may have left some disk pointing at blocks that are about to be reused.
    ///
    /// This is the end of all earlier commits, so it is refused if the last one has lost what they may have.
    pub fn begin_lineage(&self) -> Result<()> {
        let (mut superblocks, lineage) = (self.superblocks.lock(), uuid::Uuid::new_v4().as_u64_pair().1);
        let roots = roots_from(superblocks.pool.root, &superblocks.labels);
        if roots.len() > 1
            && lacks_what_came_before(
                &History::new(self.volume(), roots).without_strays(),
                &*self.volume,
                &superblocks.pool,
            )
        {
            return Err(io::Error::other(INCOMPLETE).into());
        }
        self.gate.check_map()?;
        let disks = self.online_disks(&superblocks.pool);
        // A killed daemon's last superblocks may be only in the drives' caches, with the ones before about to be replaced.
        self.volume.flush(&disks);
        disks.iter().for_each(|disk| superblocks.pool.members[disk.index()].lineage = lineage);
        self.stamp(&mut superblocks, disks, Slots::NextPair);
        superblocks.pool.lineage = lineage;
        self.stamp_all(&mut superblocks)
    }

    /// Changes what the superblocks say, and brings all of them on all disks up to date.
    pub fn update<T>(&self, change: impl FnOnce(&mut Superblocks) -> T) -> Result<T> {
        let mut superblocks = self.superblocks.lock();
        let outcome = change(&mut superblocks);
        self.gate.pages.complaints().name_disks(&superblocks.pool, &superblocks.labels);
        // The second stamp records that the first is on every disk, so that any earlier copy of one shows as outdated.
        let disks = self.online_disks(&superblocks.pool);
        self.stamp(&mut superblocks, disks, Slots::NextPair);
        self.stamp_all(&mut superblocks).map(|()| outcome)
    }

    fn online_disks(&self, pool: &Pool) -> Vec<DiskId> {
        pool.disks().map(|(disk, _)| disk).filter(|&disk| self.volume.is_online(disk)).collect()
    }

    fn stamp_all(&self, superblocks: &mut Superblocks) -> Result<()> {
        let disks = self.online_disks(&superblocks.pool);
        self.stamp(superblocks, disks.clone(), Slots::NextPairAndAnchors);
        require_mirrors(&*self.volume, &BTreeSet::from([disks]))
    }

    fn stamp(&self, superblocks: &mut Superblocks, disks: impl IntoIterator<Item = DiskId>, which: Slots) {
        let Superblocks { pool, labels } = superblocks;
        let is_online = |disk: &DiskId| self.volume.is_online(*disk);
        pool.generation += 1;
        (0..pool.members.len() as u16).map(DiskId).for_each(|disk| pool.note_errors(disk, self.volume.errors(disk)));
        (0..).map(DiskId).zip(&mut pool.members).for_each(|(disk, member)| member.behind |= !is_online(&disk));
        let disks: Vec<DiskId> = disks.into_iter().filter(is_online).collect();
        let mut writes = Vec::new();
        for &disk in &disks {
            let (label, places) = (&mut labels[disk.index()], pool.places(disk));
            label.in_second_pair = !label.in_second_pair;
            let superblock = Superblock { pool: pool.clone(), disk, calibration: label.calibration.clone() };
            let encoded = Slice::from(superblock.encode());
            let anchors = places.anchors().into_iter().filter(|_| which == Slots::NextPairAndAnchors);
            let slots = match which {
                Slots::Spare => label.spare_slots(places),
                _ => places.pair(label.in_second_pair).into_iter().chain(anchors).collect(),
            };
            label.slots.extend(slots.iter().map(|&block| (block, (pool.generation, pool.root))));
            writes.extend(slots.into_iter().map(|block| (Address { disk, block }, encoded.clone())));
        }
        self.volume.write(joined(writes));
        self.volume.flush(&disks);
        disks.into_iter().filter(is_online).for_each(|disk| pool.members[disk.index()].stamped = pool.generation);
    }
}
