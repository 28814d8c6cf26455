//! The metadata store: one redb table, and the protocol that makes changes to it durable.
//!
//! A commit has two phases. First the new pages are written, and every disk that has new pages or new file data is
//! flushed. Only then are the superblocks written and flushed. Whichever superblocks survive a power cut, all that they
//! refer to is on every mirror.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::allocator::Allocator;
use crate::assembly::Label;
use crate::batch::Batch;
use crate::buffer::Slice;
use crate::error::{Result, StoreError};
use crate::item::{Item, Key, Kind};
use crate::pages::{Allocate, Pages};
use crate::superblock::{Member, Pool, Superblock};
use crate::units::{Address, DiskId, Run, merged};
use crate::volume::Volume;

const ITEMS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("items");

type Table<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

pub struct Store {
    database: Database,
    pages: Pages,
    volume: Arc<dyn Volume>,
    /// Held throughout a commit.
    superblocks: Mutex<Superblocks>,
}

struct Superblocks {
    pool: Pool,
    labels: Vec<Label>,
}

/// The blocks that a durable commit has made free.
pub struct Released {
    pub data: Vec<Run>,
    pub metadata: Vec<Address>,
}

impl Store {
    /// Reads only. A pool that has never been committed opens as an empty store.
    pub fn open(volume: Arc<dyn Volume>, mut pool: Pool, labels: Vec<Label>, cache_bytes: u64) -> Result<Self> {
        let pages = Pages::open(volume.clone(), pool.root)?;
        let database = Database::builder().set_cache_size(cache_bytes as usize).create_with_backend(pages.clone())?;
        pool.lineage = uuid::Uuid::new_v4().as_u64_pair().1;
        Ok(Self { database, pages, volume, superblocks: Mutex::new(Superblocks { pool, labels }) })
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

    pub(crate) fn scan_bytes(&self, keys: Range<Key>, mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        let table = self.database.begin_read()?.open_table(ITEMS)?;
        for entry in table.range(&keys.start.0[..]..&keys.end.0[..])? {
            let (key, value) = entry?;
            if visit(key.value(), value.value()).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub(crate) fn metadata_blocks(&self) -> Vec<Address> {
        self.pages.blocks()
    }

    /// An allocator that knows what the last commit uses.
    pub fn allocator(&self) -> Result<Allocator> {
        let mut allocator = Allocator::new(&self.superblocks.lock().pool);
        let mut sound = true;
        self.scan(Key::of_pool(Kind::Used, Kind::Owner), |item| {
            sound &= matches!(item, Item::Used(run) if allocator.mark_data(run));
            ControlFlow::Continue(())
        })?;
        sound &= self.pages.blocks().into_iter().all(|block| allocator.mark_metadata(block));
        if sound { Ok(allocator) } else { Err(StoreError::Malformed("map of used space")) }
    }

    /// Makes `batch` durable, with the file data that it claims. After a failure the store must not be committed again.
    pub fn commit(&self, batch: Batch, allocate: &mut Allocate<'_>) -> Result<Released> {
        let mut superblocks = self.superblocks.lock();
        self.apply(&batch)?;
        let checkpoint = self.pages.checkpoint(allocate)?;
        // Disks with nothing new are left alone, so that they can sleep.
        let mirrors = superblocks.pool.disks().filter(|(_, member)| member.holds_metadata).map(|(disk, _)| disk);
        let disks: BTreeSet<DiskId> = mirrors.chain(batch.claimed.iter().map(|run| run.start.disk)).collect();
        let disks: Vec<DiskId> = disks.into_iter().collect();
        self.volume.flush(&disks)?;
        superblocks.pool.root = checkpoint.root;
        self.stamp(&mut superblocks, &disks, false)?;
        Ok(Released { data: batch.freed, metadata: checkpoint.superseded })
    }

    /// Brings every superblock of every disk up to date.
    ///
    /// A writable mount starts with this, because a crash may have left a disk pointing at blocks that are about to be
    /// reused. It ends with it too, so that an earlier copy of any disk is known to be outdated.
    pub fn stamp_all(&self) -> Result<()> {
        let mut superblocks = self.superblocks.lock();
        let disks: Vec<DiskId> = superblocks.pool.disks().map(|(disk, _)| disk).collect();
        // A killed daemon's last superblocks may be only in the drives' caches, with the ones before about to be replaced.
        self.volume.flush(&disks)?;
        self.stamp(&mut superblocks, &disks, false)?;
        self.stamp(&mut superblocks, &disks, true)
    }

    fn stamp(&self, Superblocks { pool, labels }: &mut Superblocks, disks: &[DiskId], anchors_too: bool) -> Result<()> {
        pool.generation += 1;
        let mut writes = Vec::new();
        for &disk in disks {
            let (label, blocks) = (&mut labels[disk.index()], pool.members[disk.index()].blocks);
            label.in_second_pair = !label.in_second_pair;
            let superblock = Superblock { pool: pool.clone(), disk, calibration: label.calibration.clone() };
            let encoded = Slice::from(superblock.encode());
            let anchors = Member::anchor_slots(blocks).into_iter().filter(|_| anchors_too);
            let slots = Member::commit_slots(blocks, label.in_second_pair).into_iter().chain(anchors);
            writes.extend(slots.map(|block| (Address { disk, block }, encoded.clone())));
        }
        self.volume.write(writes)?;
        self.volume.flush(disks)?;
        disks.iter().for_each(|disk| pool.members[disk.index()].stamped = pool.generation);
        Ok(())
    }

    fn apply(&self, batch: &Batch) -> Result<()> {
        let mut transaction = self.database.begin_write()?;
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
}

/// The last used run that starts at or before `address`.
fn used_up_to(table: &Table<'_>, address: Address) -> Result<Option<Run>> {
    let (first, last) = (Key::used(Address { block: 0, ..address }), Key::used(address));
    let Some(entry) = table.range(&first.0[..]..=&last.0[..])?.next_back() else { return Ok(None) };
    let (key, value) = entry?;
    Ok(if let Item::Used(run) = Item::decode(key.value(), value.value())? { Some(run) } else { None })
}

fn put_used(table: &mut Table<'_>, run: Run) -> Result<()> {
    let (key, value) = Item::Used(run).encode();
    if run.blocks == 0 {
        table.remove(&key.0[..])?
    } else {
        table.insert(&key.0[..], &value[..])?
    };
    Ok(())
}

fn mark_used(table: &mut Table<'_>, mut run: Run) -> Result<()> {
    if let Some(next) = used_up_to(table, run.end())?.filter(|next| next.start == run.end()) {
        put_used(table, Run { blocks: 0, ..next })?;
        run.blocks += next.blocks;
    }
    match used_up_to(table, run.start.plus(run.blocks - 1))? {
        Some(previous) if previous.end() > run.start => Err(StoreError::Malformed("claim of used space")),
        Some(previous) if previous.end() == run.start => {
            put_used(table, Run { start: previous.start, blocks: previous.blocks + run.blocks })
        }
        _ => put_used(table, run),
    }
}

fn mark_free(table: &mut Table<'_>, run: Run) -> Result<()> {
    let used = used_up_to(table, run.start)?.filter(|used| used.end() >= run.end());
    let used = used.ok_or(StoreError::Malformed("release of free space"))?;
    put_used(table, Run::new(run.start.disk, used.start.block..run.start.block))?;
    if used.end() > run.end() {
        put_used(table, Run::new(run.start.disk, run.end().block..used.end().block))?;
    }
    Ok(())
}
