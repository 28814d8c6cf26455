//! The cache as the other rooms see it. With no device, it holds nothing and wants nothing.
//!
//! It has a lock of its own, since the metadata store reads through it with no other.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::cache::{Header, Source};
use tactfs_layout::range_map::intersection;
use tactfs_layout::units::{BLOCK, Ino, MIB};

use super::backlog::Backlog;
use super::index::{Index, Rank, Wish};
use super::opening::{self, Ancestry};
use super::shelf::Shelf;
use super::transfers::{Claim, Deposit, Hit};
use crate::clock::Clock;
use crate::volume::{Disk, Disks, blames_the_copy};

/// Below this much credit, a viewer cannot count on what another has fetched being put in the cache.
const AMPLE_CREDIT_BYTES: u64 = 64 * MIB;
/// How long closing waits for writes that are under way.
const DRAINING: (usize, Duration) = (200, Duration::from_millis(10));

#[derive(Clone)]
pub(crate) struct Flash(Arc<Shared>);

struct Shared {
    shelf: RwLock<Option<Arc<Shelf>>>,
    /// Held while a shelf is opened, saved or closed.
    tending: Mutex<()>,
    /// Why the last one was given up.
    trouble: Mutex<Option<String>>,
    /// Data of later generations is not cached, since a crash would let other data have the same name.
    durable_generation: AtomicU64,
    errors: AtomicU64,
    rounds: AtomicU64,
    disks: Arc<Disks>,
    memory_bytes: u64,
    clock: Clock,
}

/// For `status`, whose JSON has these names.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct CacheFigures {
    pub size_bytes: u64,
    pub metadata_bytes: u64,
    /// Of small files, and the beginnings and ends of large ones.
    pub kept_bytes: u64,
    pub film_bytes: u64,
    /// Since it was last attached.
    pub read_bytes: u64,
    /// Since it was added.
    pub written_bytes: u64,
    pub daily_write_bytes: u64,
    /// What may be written now.
    pub writable_bytes: u64,
    /// It has yet to be given some of what it keeps.
    pub filling: bool,
}

/// Its device.
impl Flash {
    /// Its index may take `memory_bytes`, and data on its way there as much again.
    pub fn new(disks: Arc<Disks>, memory_bytes: u64, clock: Clock) -> Self {
        let (shelf, tending, trouble, durable_generation, errors, rounds) = Default::default();
        Self(Arc::new(Shared {
            shelf,
            tending,
            trouble,
            durable_generation,
            errors,
            rounds,
            disks,
            memory_bytes,
            clock,
        }))
    }

    pub(super) fn shelf(&self) -> Option<Arc<Shelf>> {
        self.0.shelf.read().clone()
    }

    pub(super) fn answering_shelf(&self) -> Option<Arc<Shelf>> {
        self.shelf().filter(|shelf| shelf.disk.is_answering())
    }

    pub fn is_attached(&self) -> bool {
        self.0.shelf.read().is_some()
    }

    /// Waits for the device. `is_mounting` says that this mount has made no commit yet.
    pub fn attach(&self, named: NamedDevice, header: Header, ancestry: Ancestry, is_mounting: bool) -> io::Result<()> {
        let _tending = self.0.tending.lock();
        let disk = self.0.disks.start_joining(named, &header.calibration)?;
        let shelf = opening::open(disk, header, ancestry, is_mounting, self.0.memory_bytes, self.0.clock.now_s());
        // A crash from now on must not find the catalogue of a pool that was closed.
        shelf.save(self.0.clock.now_s(), ancestry.lineage, 0).inspect_err(|error| {
            *self.0.trouble.lock() = Some(shelf.disk.trouble().unwrap_or(error.to_string()));
            shelf.disk.stop();
        })?;
        *self.0.trouble.lock() = None;
        let former = self.0.shelf.write().replace(Arc::new(shelf));
        former.inspect(|former| former.disk.stop());
        Ok(())
    }

    /// To be called often. Writes the catalogue when that is due, and gives up a device that does not work.
    pub fn tend(&self, ancestry: Ancestry) {
        let (_tending, now_s) = (self.0.tending.lock(), self.0.clock.now_s());
        let Some(shelf) = self.shelf() else { return };
        let is_due = {
            let books = &mut *shelf.books.lock();
            books.wear.handle_tick(now_s);
            books.saving.is_due(now_s, books.index.changes())
        };
        let unsaved = || is_due.then(|| shelf.save(now_s, ancestry.lineage, 0).err()).flatten();
        if let Some(cause) = shelf.disk.trouble().or_else(|| unsaved().map(|error| error.to_string())) {
            let path = shelf.disk.path().unwrap_or_default();
            tracing::warn!(
                "the cache ({path:?}): {cause}; nothing is lost, and the disks serve everything until it is back"
            );
            self.0.errors.fetch_add(1, Ordering::Relaxed);
            *self.0.trouble.lock() = Some(cause);
            *self.0.shelf.write() = None;
            shelf.disk.stop();
        }
    }

    /// Lets go of the device. `closed_generation` is the pool's, if that has been closed with everything written.
    pub fn close(&self, ancestry: Ancestry, closed_generation: Option<u64>) {
        self.release(|shelf| {
            let is_busy = |_: &usize| shelf.books.lock().writing_bytes > 0 && shelf.disk.is_working();
            (0..DRAINING.0).take_while(is_busy).for_each(|_| std::thread::sleep(DRAINING.1));
            shelf.save(self.0.clock.now_s(), ancestry.lineage, closed_generation.unwrap_or(0))
        });
    }

    /// Lets go of the device, which then no longer looks like a cache.
    pub fn dismiss(&self) {
        self.release(|shelf| shelf.write(0, &[0]));
    }

    fn release(&self, last_write: impl FnOnce(&Shelf) -> io::Result<()>) {
        let _tending = self.0.tending.lock();
        *self.0.trouble.lock() = None;
        let Some(shelf) = self.0.shelf.write().take() else { return };
        if let Err(error) = last_write(&shelf) {
            tracing::warn!("the cache could not be written as it was let go: {error}; nothing is lost");
        }
        shelf.disk.stop();
    }

    /// For admission, while viewers can count on it.
    pub fn working_disk(&self) -> Option<Arc<Disk>> {
        self.shelf().map(|shelf| shelf.disk.clone()).filter(|disk| disk.is_working())
    }

    /// Why the last device was given up.
    pub fn trouble(&self) -> Option<String> {
        self.0.trouble.lock().clone()
    }

    /// Wrong checksums, bad sectors and outages since mounting.
    pub fn errors(&self) -> u64 {
        self.0.errors.load(Ordering::Relaxed)
    }

    pub fn figures(&self) -> Option<(PathBuf, CacheFigures)> {
        let shelf = self.shelf()?;
        let (path, read_bytes) = (shelf.disk.path()?, shelf.disk.counters().read_bytes.load(Ordering::Relaxed));
        let books = shelf.books.lock();
        let [all, kept, metadata] =
            [Rank::Film, Rank::Opening, Rank::Metadata].map(|rank| books.index.usage_from(rank).blocks * BLOCK);
        let figures = CacheFigures {
            size_bytes: shelf.header.blocks * BLOCK,
            metadata_bytes: metadata,
            kept_bytes: kept - metadata,
            film_bytes: all - kept,
            read_bytes,
            written_bytes: books.wear.written_bytes(),
            daily_write_bytes: shelf.header.daily_bytes,
            writable_bytes: books.wear.credit_bytes(),
            filling: books.backlog.is_walking(),
        };
        Some((path, figures))
    }

    pub fn memory_bytes(&self) -> u64 {
        let taken = |shelf: Arc<Shelf>| {
            let books = shelf.books.lock();
            books.index.usage_from(Rank::Film).memory_bytes + books.writing_bytes
        };
        self.shelf().map_or(0, taken)
    }
}

/// Files' data.
impl Flash {
    fn with_index<T>(&self, action: impl FnOnce(&mut Index) -> T) -> Option<T> {
        self.shelf().map(|shelf| action(&mut shelf.books.lock().index))
    }

    pub fn with_backlog<T>(&self, action: impl FnOnce(&mut Backlog) -> T) -> Option<T> {
        self.shelf().map(|shelf| action(&mut shelf.books.lock().backlog))
    }

    pub fn handle_durable(&self, generation: u64) {
        self.0.durable_generation.store(generation, Ordering::Relaxed);
    }

    fn is_durable(&self, source: Source) -> bool {
        source.generation <= self.0.durable_generation.load(Ordering::Relaxed)
    }

    /// The parts of `blocks` that can be read from it, in order.
    pub fn hits(&self, source: Source, blocks: Range<u64>) -> Vec<Hit> {
        let Some(shelf) = self.answering_shelf() else { return Vec::new() };
        let places = shelf.books.lock().index.held(source, blocks);
        places.into_iter().map(|place| Hit { shelf: shelf.clone(), place }).collect()
    }

    /// For a hit that failed with `error`, or else had a wrong checksum.
    pub fn handle_failure(&self, Hit { shelf, place }: &Hit, error: Option<&io::Error>) {
        if error.is_none_or(blames_the_copy) {
            self.count_error(shelf);
            let books = &mut *shelf.books.lock();
            books.index.clear(place.source, place.blocks.clone());
            books.backlog.note_changed(place.source.ino);
        }
    }

    pub(super) fn count_error(&self, shelf: &Shelf) {
        if self.0.errors.fetch_add(1, Ordering::Relaxed) == 0 {
            let path = shelf.disk.path().unwrap_or_default();
            tracing::warn!(
                "the cache ({path:?}) did not give back what it was given, so the disks were read instead; that is to be \
                 expected after a crash, and otherwise replace it if `tactfs status DIR` shows more errors"
            );
        }
    }

    pub fn writing_bytes(&self) -> u64 {
        self.shelf().map_or(0, |shelf| shelf.books.lock().writing_bytes)
    }

    /// Beyond this, data is left out rather than waited for.
    pub fn most_writing_bytes(&self) -> u64 {
        self.0.memory_bytes
    }

    /// How often its backlog has been gone through.
    pub fn rounds(&self) -> u64 {
        self.0.rounds.load(Ordering::SeqCst)
    }

    pub fn end_round(&self) {
        self.0.rounds.fetch_add(1, Ordering::SeqCst);
    }

    /// Whether its wear allows it to be filled with that rank.
    pub fn takes(&self, rank: Rank) -> bool {
        self.shelf().is_some_and(|shelf| {
            shelf.books.lock().wear.allows(rank, AMPLE_CREDIT_BYTES.min(shelf.header.daily_bytes / 20))
        })
    }

    /// `None` unless it wants some of `blocks`. `wish_at` gives the parcel to make for a block that has none.
    pub fn deposit(&self, source: Source, blocks: Range<u64>, wish_at: &dyn Fn(u64) -> Wish) -> Option<Deposit> {
        let shelf = self.answering_shelf().filter(|_| self.is_durable(source))?;
        let (first_block, bytes) = (blocks.start, (blocks.end - blocks.start) * BLOCK);
        let places = {
            let books = &mut *shelf.books.lock();
            books.index.claim(source, blocks, wish_at, &|rank| books.wear.allows(rank, bytes))
        };
        let claims = Vec::from_iter(places.into_iter().map(|place| Claim::new(&shelf, place)));
        (!claims.is_empty()).then_some(Deposit { claims, first_block, most_writing_bytes: self.0.memory_bytes })
    }

    /// For bytes of a file whose extents have changed.
    pub fn invalidate(&self, ino: Ino, range: &Range<u64>) {
        let Some(shelf) = self.shelf() else { return };
        let (books, changed) = (&mut *shelf.books.lock(), range.start / BLOCK..range.end.div_ceil(BLOCK));
        books.index.drop_of_file(ino, |_, blocks| !intersection(&blocks, &changed).is_empty());
        books.backlog.note_changed(ino);
    }

    /// For a file whose bytes have moved. Those in the cache are still true, but a read could find its blocks reused.
    pub fn forget_places(&self, ino: Ino) {
        if self.with_index(|index| index.drop_unfinished(ino)) == Some(true) {
            self.with_backlog(|backlog| backlog.note_changed(ino));
        }
    }

    /// Drops what a file had before changes that the cache missed.
    pub fn drop_stale(&self, ino: Ino, is_stale: impl Fn(Source, Range<u64>) -> bool) {
        self.with_index(|index| index.drop_of_file(ino, is_stale));
    }

    pub fn drop_files(&self, inos: Range<Ino>) {
        self.with_index(|index| index.drop_files(inos));
    }

    /// The bytes of a file that it holds, in order and in whole blocks.
    pub fn stretches(&self, ino: Ino) -> Vec<Range<u64>> {
        let stretches = self.with_index(|index| index.stretches(ino)).unwrap_or_default();
        stretches.into_iter().map(|blocks| blocks.start * BLOCK..blocks.end * BLOCK).collect()
    }

    /// Whether it has been told of a viewer there, and so takes what lies ahead.
    pub fn is_followed(&self, ino: Ino, offset: u64) -> bool {
        self.with_index(|index| index.is_awaited(ino, &(offset / BLOCK..offset / BLOCK + 1))) == Some(true)
    }

    /// Takes in where viewers are. Returns how many bytes ahead of each it will keep.
    pub fn follow_viewers(&self, positions: &[(Ino, u64)]) -> u64 {
        let follow = |index: &mut Index| {
            let blocks = index.staging_room_blocks() / positions.len().max(1) as u64;
            index.set_awaited(positions.iter().map(|&(ino, offset)| (ino, offset / BLOCK..offset / BLOCK + blocks)));
            blocks * BLOCK
        };
        self.with_index(follow).unwrap_or(0)
    }
}
