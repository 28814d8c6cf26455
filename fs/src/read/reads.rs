//! Tells the stream controller what handles do, and has the fetcher carry out its commands.

use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::inode::HandleClass;
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_qos::controller::{Command, Controller, Headroom, Limits, Need, Opening, Read, Refusal, Requester};
use tactfs_qos::request::Class;

use super::cache::Piece;
use super::copier::wake_disks_of;
use super::data::{Gathered, MAX_TRANSFER_BYTES};
use super::fetch::{Fetched, Finding};
use super::fetcher::Fetcher;
use super::handle::{Handle, Opened};
use super::neighbours::{self, Neighbours};
use super::snapshot::{Backing, CacheBudget, FileSnapshot, PoolSnapshot, class_of, intent_of};
use super::staging::Viewer;
use super::tree_scan::TreeScan;
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::inodes::{Arrival, File, Inodes, PinnedFile};
use crate::step::Step;
use crate::usage::Latencies;
use crate::volume::Members;

/// What a copy has passed is kept this far back, for reads that arrive out of order.
const KEPT_BEHIND_BYTES: u64 = 8 * MIB;

pub(crate) struct Reads {
    streams: Controller,
    fetcher: Fetcher,
    tree_scan: TreeScan,
    neighbours: Neighbours,
    small_reads: Latencies,
    budget: CacheBudget,
    /// The number of the latest handle.
    serial: u64,
    staging_room_bytes: u64,
    clock: Clock,
}

/// Handles.
impl Reads {
    /// `store_bytes` of the memory go to the metadata store and to spare buffers.
    pub fn new(limits: Limits, store_bytes: u64, fetcher: Fetcher, clock: Clock) -> Self {
        let (tree_scan, neighbours, small_reads) = Default::default();
        let budget = CacheBudget { total_bytes: limits.memory_bytes, store_bytes };
        // The first flows belong to background work.
        Self {
            streams: Controller::new(limits),
            fetcher,
            tree_scan,
            neighbours,
            small_reads,
            budget,
            serial: 1,
            staging_room_bytes: 0,
            clock,
        }
    }

    pub fn set_store_bytes(&mut self, bytes: u64) {
        self.budget.store_bytes = bytes;
    }

    pub fn streams(&self) -> &Controller {
        &self.streams
    }

    pub fn small_reads(&self) -> &Latencies {
        &self.small_reads
    }

    pub fn headroom(&self, backing: Backing<'_>) -> Headroom {
        self.streams.headroom(self.clock.now_s(), &self.pool(backing))
    }

    pub fn opening(&self, handle: Handle) -> Result<Opening> {
        self.streams.opening(handle.key()).ok_or(Error::BadHandle)
    }

    pub fn class_of(&self, handle: Handle) -> Result<HandleClass> {
        self.opening(handle).map(|opening| class_of(opening.intent))
    }

    pub fn open(&mut self, file: File<'_>, writable: bool, guest: Option<u32>) -> Opened {
        self.serial += 1;
        let handle = Handle { ino: file.ino, id: self.serial };
        let intent = intent_of(file.inode.settings.class.unwrap_or(HandleClass::Auto));
        self.streams.handle_open(handle.key(), Opening { writable, intent, guest, opener: None });
        Opened { handle, is_timed: file.timeline().is_some(), size: file.inode.size }
    }

    pub fn note_opener(&mut self, handle: Handle, thread: u32) {
        self.streams.handle_opener(handle.key(), thread);
    }

    pub fn note_guest(&mut self, handle: Handle, guest: Option<u32>) {
        self.streams.handle_guest(handle.key(), guest);
    }

    pub fn note_requester(&mut self, handle: Handle, requester: Requester) {
        self.streams.handle_requester(handle.key(), requester);
    }

    pub fn close(&mut self, backing: Backing<'_>, handle: Handle, file: PinnedFile) {
        self.streams.handle_close(self.clock.now_s(), handle.key(), &FileSnapshot::new(backing, file));
        self.obey(backing);
    }

    /// Classes all of `handles` or, if the disks cannot carry them all as streams, none.
    pub fn set_class(
        &mut self,
        backing: Backing<'_>,
        handles: &[(Handle, PinnedFile)],
        class: HandleClass,
    ) -> Result<()> {
        let handles =
            Vec::from_iter(handles.iter().map(|&(handle, file)| (handle.key(), FileSnapshot::new(backing, file))));
        let outcome = self.streams.handle_intent(self.clock.now_s(), &handles, intent_of(class), &self.pool(backing));
        outcome.map_err(|refusal| match refusal {
            Refusal::UnknownRate => Error::Invalid("the file has no time map; set user.tactfs.bitrate"),
            Refusal::NoRoom => Error::Refused,
        })
    }

    /// Requests a read, and whatever should follow it.
    pub fn begin_read(
        &mut self,
        backing: Backing<'_>,
        handle: Handle,
        file: PinnedFile,
        range: Range<u64>,
    ) -> Result<Read> {
        let (is_first, whole) = (range.start == 0, backing.inodes.file(file));
        if is_first
            && whole.inode.size <= neighbours::MAX_FILE_BYTES
            && !self.fetcher.flash().is_attached()
            && let Some(span) =
                self.neighbours.handle_read(whole, self.fetcher.cache(), self.small_files_bytes(), backing)
        {
            self.fetcher.fetch_span(backing.members, span);
        }
        let (file, pool) = (FileSnapshot::new(backing, file), self.pool(backing));
        let read = self.streams.handle_read(self.clock.now_s(), handle.key(), range, &file, &pool);
        self.obey(backing);
        if is_first {
            self.tree_scan.follow(handle.ino, &mut self.fetcher, backing);
        }
        read.ok_or(Error::BadHandle)
    }

    /// The read at `offset` has been answered, or has failed.
    pub fn end_read(&mut self, backing: Backing<'_>, handle: Handle, offset: u64, read: &Read) {
        let now_s = self.clock.now_s();
        if read.class == Class::Interactive {
            self.small_reads.record(now_s - read.asked_s);
        }
        self.streams.handle_reply(now_s, handle.key(), read, &self.pool(backing));
        // A copy must not push everything else out of the cache.
        if self.streams.is_lone_copy(handle.key()) {
            let end = offset.saturating_sub(KEPT_BEHIND_BYTES);
            self.fetcher.drop_spent(handle.ino, end.saturating_sub(MAX_TRANSFER_BYTES)..end);
        }
    }

    pub fn handle_write(&mut self, backing: Backing<'_>, handle: Handle, file: PinnedFile, appended_bytes: u64) {
        let (file, pool) = (FileSnapshot::new(backing, file), self.pool(backing));
        self.streams.handle_write(self.clock.now_s(), handle.key(), appended_bytes, &file, &pool);
    }

    /// A request reached the daemon at `arrived_s`, and is only now being handled.
    pub fn handle_arrival(&mut self, arrived_s: f64) {
        self.streams.handle_arrival(self.clock.now_s(), arrived_s);
    }

    pub fn handle_held_back(&mut self, handle: Handle) {
        self.streams.handle_held_back(self.clock.now_s(), handle.key());
    }

    pub fn handle_failed_write(&mut self, handle: Handle) {
        self.streams.handle_failed_write(self.clock.now_s(), handle.key());
    }

    pub fn handle_synced(&mut self, handle: Handle, waited_s: f64) {
        self.streams.handle_synced(handle.key(), waited_s);
    }

    pub fn handle_tick(&mut self, backing: Backing<'_>) {
        self.fetcher.flash().handle_durable(backing.ledger.durable_generation());
        if self.fetcher.flash().is_attached() {
            let positions = Vec::from_iter(self.streams.viewers().map(|(file, position, _)| (Ino(file), position)));
            self.staging_room_bytes = self.fetcher.flash().follow_viewers(&positions);
        }
        self.streams.handle_tick(self.clock.now_s(), &self.pool(backing));
        self.obey(backing);
        self.fetcher.feed_all_rebuilds(backing.members, backing.inodes);
        self.fetcher.review(self.small_files_bytes(), |ino, range| self.streams.need(ino.0, &range));
        self.trim(backing);
    }

    /// Those who are known to be watching, and how far ahead of each the cache device has room.
    pub fn viewers(&self, inodes: &Inodes) -> (Vec<Viewer>, u64) {
        let viewer = |(file, position, bytes_per_s)| {
            let size = inodes.peek_file(Ino(file))?.inode.size;
            self.fetcher.flash().is_followed(Ino(file), position).then_some(Viewer {
                ino: Ino(file),
                position,
                size,
                bytes_per_s,
            })
        };
        (self.streams.viewers().filter_map(viewer).collect(), self.staging_room_bytes)
    }

    /// For the files that wait for a disk to spin up, wakes their other disks.
    pub fn wake_companions(&self, Backing { inodes, members, .. }: Backing<'_>) {
        for (ino, offset) in self.fetcher.awaiting_spin_up(members) {
            inodes.peek_file(ino).inspect(|&file| wake_disks_of(members, file, offset));
        }
    }

    /// How much of the cache small files are sure of. It shrinks as streams need more.
    fn small_files_bytes(&self) -> u64 {
        self.streams.bulk_limit_bytes() / 2
    }

    fn pool<'a>(&self, backing: Backing<'a>) -> PoolSnapshot<'a> {
        let (cached_bytes, favoured_bytes) =
            (self.fetcher.cache().memory_bytes(), self.fetcher.cache().favoured_bytes());
        PoolSnapshot { backing, flash: self.fetcher.flash().clone(), budget: self.budget, cached_bytes, favoured_bytes }
    }

    fn obey(&mut self, Backing { inodes, members, .. }: Backing<'_>) {
        while let Some(command) = self.streams.poll_command() {
            match command {
                Command::Fetch { file, range, class } => {
                    inodes.peek_file(Ino(file)).inspect(|&file| self.fetcher.fetch(members, file, range, class));
                }
                Command::Withdraw { file, range } => {
                    self.fetcher
                        .withdraw(members, Ino(file), range, |piece| self.streams.need(file, piece) > Need::None);
                }
            }
        }
    }
}

/// The cache.
impl Reads {
    /// The file's bytes in `range`. Whatever is not in memory is requested in `class`, and waited for.
    pub fn gather(&mut self, members: &Members, file: File<'_>, range: Range<u64>, class: Class) -> Step<Gathered> {
        self.fetcher.gather(members, file, range, class)
    }

    /// Requests what will be gathered later.
    pub fn prefetch(&mut self, members: &Members, file: File<'_>, range: Range<u64>, class: Class) {
        self.fetcher.fetch(members, file, range, class);
    }

    /// Where the data that is in memory from the start of `range` on ends.
    pub fn ready_until(&self, ino: Ino, range: Range<u64>) -> u64 {
        self.fetcher.cache().ready_until(ino, range)
    }

    pub fn handle_fetched(&mut self, backing: Backing<'_>, fetched: Fetched) -> Vec<Finding> {
        // Room is made first, so that the new piece is there for whoever waits for it.
        self.trim(backing);
        let (ino, findings) = (fetched.ino(), self.fetcher.handle_fetched(backing.members, fetched));
        self.fetcher.feed_rebuilds(backing.members, ino, backing.inodes.peek_file(ino));
        findings
    }

    /// For a range whose extents have changed.
    pub fn invalidate(&mut self, members: &Members, ino: Ino, range: Range<u64>) {
        self.fetcher.flash().invalidate(ino, &range);
        self.fetcher.invalidate(members, ino, range).inspect(|&offset| self.streams.handle_dropped(ino.0, offset));
    }

    /// For a range whose bytes have moved. Those in memory are still true, but a fetch could find its blocks reused.
    pub fn forget_places(&mut self, members: &Members, ino: Ino, range: Range<u64>) {
        self.fetcher.flash().forget_places(ino);
        let pieces = self.fetcher.cache().overlapping(ino, range);
        let unready = pieces.filter(|(_, piece)| !matches!(piece, Piece::Ready(_))).map(|(range, _)| range);
        Vec::from_iter(unready).into_iter().for_each(|range| self.invalidate(members, ino, range));
    }

    /// For data that has become the file's extents. It is kept for the file's readers and for the scan of a download,
    /// and a last partial block for the next append.
    pub fn handle_stored(&mut self, members: &Members, file: File<'_>, data: &RangeMap<Slice>) {
        let is_read = self.streams.has_reader(file.ino.0) || file.content.arrival() != Arrival::Ordinary;
        for (range, slice) in data.iter() {
            self.invalidate(members, file.ino, range.start..range.end.next_multiple_of(BLOCK));
            slice.discharge();
            if is_read || (file.content.has_writer() && !slice.span().is_multiple_of(BLOCK)) {
                self.fetcher.keep(file.ino, range.start, slice.clone());
            }
        }
    }

    fn trim(&mut self, backing: Backing<'_>) {
        let lost = self.fetcher.trim(self.budget.limit_bytes(backing), |ino, range| self.streams.need(ino.0, &range));
        lost.into_iter().for_each(|(ino, offset)| self.streams.handle_dropped(ino.0, offset));
    }
}
