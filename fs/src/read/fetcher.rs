//! Assembles a file's bytes from all its layers, and keeps the cache filled, verified and true.

use std::io;
use std::ops::Range;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::cache::{Source, stored_blocks};
use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::{RangeMap, Span, intersection};
use tactfs_layout::units::{BLOCK, DiskId, Ino, block_ceil, block_floor};
use tactfs_qos::controller::Need;
use tactfs_qos::request::Class;

use super::cache::{Cache, Piece};
use super::data::{Gathered, Parts};
use super::fetch::{Caching, Fetch, Fetched, Finding, pieces};
use super::keepsakes::deposit;
use super::neighbours;
use super::rebuilds::{Order, Rebuilds};
use crate::clock::Clock;
use crate::error::Error;
use crate::executor::Courier;
use crate::failure_log::FailureLog;
use crate::flash::{Flash, Hit};
use crate::inodes::{File, Inodes};
use crate::step::{Event, Step, Stop, Waiters};
use crate::volume::{Members, Patience, Recovery, Sources, TRY_ELSEWHERE, Way};

const RETRY_AFTER_S: f64 = 1.0;
/// Stands for the cache device, which is no member.
const NO_DISK: DiskId = DiskId(u16::MAX);

pub(crate) struct Fetcher {
    cache: Cache,
    flash: Flash,
    rebuilds: Rebuilds,
    /// The number of the latest fetch.
    serial: u64,
    courier: Courier<Fetched>,
    clock: Clock,
    waiters: Waiters,
    failures: FailureLog,
}

impl Fetcher {
    pub fn new(flash: Flash, courier: Courier<Fetched>, clock: Clock, waiters: Waiters, failures: FailureLog) -> Self {
        Self {
            cache: Cache::default(),
            flash,
            rebuilds: Rebuilds::default(),
            serial: 0,
            courier,
            clock,
            waiters,
            failures,
        }
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.cache
    }

    pub(super) fn flash(&self) -> &Flash {
        &self.flash
    }

    /// The file's bytes in `range`. Whatever is not in memory is requested in `class`, and waited for.
    pub(super) fn gather(
        &mut self,
        members: &Members,
        file: File<'_>,
        range: Range<u64>,
        class: Class,
    ) -> Step<Gathered> {
        let (mut readable, mut gaps) = (Parts::new(), vec![range]);
        for layer in file.content.dirty_layers().filter(|layer| !layer.is_empty()) {
            readable.extend(gaps.iter().flat_map(|gap| layer.parts(gap.clone())));
            gaps = gaps.into_iter().flat_map(|gap| layer.gaps(gap)).collect();
        }
        let (mut awaited, mut failure, mut has_loss) = (None, None, false);
        for gap in gaps {
            self.fetch(members, file, gap.clone(), class);
            let mut used = Vec::new();
            for (whole, piece) in self.cache.overlapping(file.ino, gap.clone()) {
                match piece {
                    Piece::Ready(data) => {
                        let shared = intersection(&whole, &gap);
                        readable.push((shared.start, data.part(shared.start - whole.start..shared.end - whole.start)));
                        used.push(whole.start);
                    }
                    Piece::Loading { fetch, .. } => awaited = Some(*fetch),
                    Piece::Failed { error, is_lost, .. } => {
                        (failure, has_loss) = (Some(error.clone()), has_loss || *is_lost)
                    }
                }
            }
            let touch = if file.inode.size <= neighbours::MAX_FILE_BYTES { Cache::favour } else { Cache::touch };
            used.into_iter().for_each(|offset| touch(&mut self.cache, file.ino, offset));
        }
        let gathered = Gathered { readable, failure, is_lost: has_loss };
        awaited.map_or(Ok(gathered), |fetch| Err(Stop::Wait(Event::Fetched(fetch))))
    }

    /// Requests the stored parts of `range` that are not cached, and raises those already requested to `class`.
    pub(super) fn fetch(&mut self, members: &Members, file: File<'_>, range: Range<u64>, class: Class) {
        self.fetch_pieces(members, file, range, class);
        self.feed_rebuilds(members, file.ino, Some(file));
    }

    /// Fetches what a file's rebuilds need, and gives them what has come. The file may have left the memory.
    pub(super) fn feed_rebuilds(&mut self, members: &Members, ino: Ino, file: Option<File<'_>>) {
        while let Some(file) = file {
            let wanted = self.rebuilds.take_wanted(file);
            if wanted.is_empty() {
                break;
            }
            wanted.into_iter().for_each(|(range, class)| self.fetch_pieces(members, file, range, class));
        }
        self.rebuilds.collect(members, &self.cache, ino);
    }

    /// For the rebuilds whose inputs have been withdrawn or dropped.
    pub(super) fn feed_all_rebuilds(&mut self, members: &Members, inodes: &Inodes) {
        self.rebuilds.files().into_iter().for_each(|ino| self.feed_rebuilds(members, ino, inodes.peek_file(ino)));
    }

    fn fetch_pieces(
        &mut self,
        members: &Members,
        file @ File { ino, content, .. }: File<'_>,
        range: Range<u64>,
        class: Class,
    ) {
        let (mut covered, mut expired) = (0, Vec::new());
        for (whole, piece) in self.cache.overlapping(ino, range.clone()) {
            match piece {
                Piece::Loading { disk, ticket: Some(ticket), .. } => members.disk(*disk).promote(*ticket, class),
                Piece::Loading { fetch, .. } => self.rebuilds.promote(members, ino, *fetch, class),
                Piece::Failed { retry_s, .. } if self.clock.now_s() > *retry_s => expired.push(whole.start),
                _ => {}
            }
            covered += intersection(&whole, &range).count() as u64;
        }
        if covered == range.end - range.start && expired.is_empty() {
            return;
        }
        expired.into_iter().for_each(|offset| drop(self.cache.remove(ino, offset)));

        for (whole, extent) in content.extents().overlapping(range.clone()) {
            let asked = intersection(&whole, &range);
            // Whole chunks have to be read to be verified, so they may as well be kept.
            let chunks = extent.whole_chunks(asked.start - whole.start..asked.end - whole.start);
            let gaps = self.cache.gaps(ino, whole.start + chunks.start..whole.start + chunks.end);
            for gap in gaps.into_iter().filter(|gap| !intersection(gap, &asked).is_empty()) {
                for (part, hit) in self.divide(ino, (whole.start, extent), gap) {
                    self.request_part(members, file, (whole.start, extent), part, hit, class);
                }
            }
        }
    }

    /// Cuts a range of a file, which lies in the extent at `start`, into what the cache device holds and what it lacks.
    fn divide(&self, ino: Ino, (start, extent): (u64, &Extent), range: Range<u64>) -> Vec<(Range<u64>, Option<Hit>)> {
        if !self.flash.is_attached() {
            return vec![(range, None)];
        }
        let blocks = stored_blocks(range.start, &extent.part(range.start - start..range.end - start));
        let (mut parts, mut end) = (Vec::new(), range.start);
        for hit in self.flash.hits(Source::of(ino, start, extent), blocks) {
            let held = intersection(&(hit.blocks().start * BLOCK..hit.blocks().end * BLOCK), &range);
            if !held.is_empty() {
                parts.extend([(end..held.start, None), (held.clone(), Some(hit))]);
                end = held.end;
            }
        }
        parts.into_iter().chain([(end..range.end, None)]).filter(|(part, _)| !part.is_empty()).collect()
    }

    fn request_part(
        &mut self,
        members: &Members,
        file: File<'_>,
        (start, extent): (u64, &Extent),
        part: Range<u64>,
        hit: Option<Hit>,
        class: Class,
    ) {
        for piece in pieces(extent, part.start - start..part.end - start) {
            let (offset, sources) = (start + piece.start, Sources::new(extent.part(piece.clone())));
            let cache = match hit.as_ref().and_then(|hit| hit.part(stored_blocks(offset, sources.extent()))) {
                Some(hit) => Caching::From(hit),
                None => deposit(&self.flash, file, (start, extent), piece).map_or(Caching::None, Caching::Into),
            };
            self.request(members, Fetch { ino: file.ino, offset, sources, class, is_neighbour: false, cache });
        }
    }

    /// The files and offsets that are being read from a disk that is spinning up.
    pub(super) fn awaiting_spin_up(&self, members: &Members) -> Vec<(Ino, u64)> {
        let mut waiting = Vec::from_iter(
            self.cache.queued().filter(|&(_, disk)| members.disk(disk).is_waking()).map(|(place, _)| place),
        );
        waiting.sort_unstable();
        waiting.dedup_by_key(|(ino, _)| *ino);
        waiting
    }

    /// Puts a loading piece in an empty place of the cache.
    fn request(&mut self, members: &Members, fetch: Fetch) {
        let extent = fetch.sources.extent();
        let (Some(way), Some(own)) = (fetch.sources.choose(members), extent.stored().next()) else { return };
        self.serial += 1;
        let (id, courier) = (self.serial, self.courier.clone());
        let (ino, offset, class, bytes) = (fetch.ino, fetch.offset, fetch.class, extent.span());
        let hit = if let Caching::From(hit) = &fetch.cache { Some(hit.clone()) } else { None };
        let (disk, ticket) = match (hit, way) {
            (Some(hit), _) => {
                hit.read(class, move |result| courier.send(move || Fetched::verify(id, fetch, NO_DISK, result)));
                (NO_DISK, None)
            }
            (None, Way::Read(run, patience)) => {
                let done = move |result| courier.send(move || Fetched::verify(id, fetch, run.start.disk, result));
                (run.start.disk, members.disk(run.start.disk).read(run, class, patience, done))
            }
            (None, Way::Rebuild { inputs, patience, is_thorough }) => {
                let order = Order { offset, extent: extent.clone(), inputs, class, patience, is_thorough };
                let done = move |inputs| courier.send(move || Fetched::rebuild(id, fetch, own.start.disk, inputs));
                self.rebuilds.begin(ino, id, order, done);
                (own.start.disk, None)
            }
        };
        self.cache.insert(ino, offset, Piece::Loading { fetch: id, bytes, disk, ticket });
    }

    /// Requests several files at once. If that fails, each is tried by itself.
    pub(super) fn fetch_span(&mut self, members: &Members, span: neighbours::Span) {
        let (disk, start, class) = (span.run.start.disk, span.run.start.offset(), Class::Interactive);
        let mut fetches = Vec::new();
        for (ino, extent, run) in span.files {
            self.serial += 1;
            // With no ticket, since no one file may withdraw the request.
            self.cache.insert(ino, 0, Piece::Loading { fetch: self.serial, bytes: extent.span(), disk, ticket: None });
            let within = (run.start.offset() - start) as usize..(run.end().offset() - start) as usize;
            fetches.push((
                self.serial,
                Fetch {
                    ino,
                    offset: 0,
                    sources: Sources::new(extent),
                    class,
                    is_neighbour: true,
                    cache: Caching::None,
                },
                within,
            ));
        }
        let courier = self.courier.clone();
        members.disk(disk).read(span.run, class, Patience::UntilStalled, move |result| {
            let whole = result.ok().map(Slice::from);
            for (id, fetch, within) in fetches {
                let whole = whole.clone();
                courier.clone().send(move || {
                    let stored = whole.map(|whole| Buffer::copy_of(&whole[within])).ok_or(TRY_ELSEWHERE.into());
                    Fetched::verify(id, fetch, disk, stored)
                });
            }
        });
    }

    pub(super) fn handle_fetched(
        &mut self,
        members: &Members,
        Fetched { id, fetch, disk, verified, inputs }: Fetched,
    ) -> Vec<Finding> {
        let Fetch { ino, offset, .. } = fetch;
        self.rebuilds.end(members, ino, id);
        // If the piece has been invalidated, its blocks may have been reused, and a mismatch means nothing.
        let current = self.cache.overlapping(ino, offset..offset + 1).next();
        if !matches!(current, Some((_, Piece::Loading { fetch, .. })) if *fetch == id) {
            return Vec::new();
        }
        self.cache.remove(ino, offset);
        self.waiters.wake(Event::Fetched(id));
        let (good, error) = verified.map_or_else(|error| (RangeMap::default(), Some(error)), |good| (good, None));
        good.iter().for_each(|(range, data)| self.keep(ino, offset + range.start, data.clone()));
        if fetch.is_neighbour {
            self.cache.favour(ino, offset);
        }
        let bad = good.gaps(0..fetch.sources.extent().span());
        if bad.is_empty() {
            return Vec::new();
        }
        if let Caching::From(hit) = &fetch.cache {
            self.flash.handle_failure(hit, error.as_ref());
            for range in bad {
                let sources = Sources::new(fetch.sources.extent().part(range.clone()));
                self.request(members, Fetch { offset: offset + range.start, sources, cache: Caching::None, ..fetch });
            }
            return Vec::new();
        }
        let error = error.unwrap_or_else(|| match inputs {
            Some(_) => io::Error::other("the rest of its parity group does not give the right bytes"),
            None => members.count_wrong_checksum(disk),
        });
        let recover = |range: Range<u64>| {
            let recovery = match inputs {
                Some(inputs) => fetch.sources.recover_misfit(members, range.clone(), inputs),
                None => fetch.sources.recover(members, range.clone(), disk, &error),
            };
            self.recover(members, &fetch, range, (disk, &error), recovery)
        };
        bad.into_iter().filter_map(recover).collect()
    }

    /// Deals with a range of a fetch that `disk` did not supply.
    fn recover(
        &mut self,
        members: &Members,
        fetch: &Fetch,
        range: Range<u64>,
        (disk, error): (DiskId, &io::Error),
        recovery: Recovery,
    ) -> Option<Finding> {
        let (ino, offset, bytes) = (fetch.ino, fetch.offset + range.start, range.end - range.start);
        let cause = members.blame(disk, error);
        let again =
            |skipped: u64, sources| Fetch { ino, offset: offset + skipped, sources, cache: Caching::None, ..*fetch };
        let way_round = if fetch.sources.extent().in_group().is_some() {
            "rebuilt from parity"
        } else {
            "read from the other copy"
        };
        match recovery {
            Recovery::Divert(sources) => {
                let has_other = sources.extent().stored().any(|run| members.disk(run.start.disk).is_answering());
                if has_other && members.disk(disk).trouble().is_some() {
                    let advice = "`tactfs status DIR` says what to do about the disk";
                    self.failures.warning(ino, cause, format!("byte {offset} is {way_round}. {advice}"));
                }
                self.request(members, again(0, sources));
                None
            }
            Recovery::OtherCopy(sources) => {
                let advice = "Run `tactfs scrub DIR` to check the rest, and replace the disk if this goes on";
                self.failures.warning(ino, cause, format!("byte {offset} is {way_round}. {advice}"));
                self.request(members, again(0, sources));
                Some(Finding::BadCopy(ino, offset..offset + bytes, disk))
            }
            Recovery::Chunks(chunks) => {
                self.failures.warning(ino, cause, format!("{bytes} bytes at byte {offset} are tried again in parts"));
                chunks.into_iter().for_each(|(skipped, sources)| self.request(members, again(skipped, sources)));
                None
            }
            Recovery::Unreachable(disk) => {
                let cause = members.blame(disk, members.disk(disk).trouble().unwrap_or("it is missing".into()));
                let advice = "Nothing is lost if the disk comes back; `tactfs status DIR` says what to do";
                self.failures.error(ino, &cause, format!("byte {offset} cannot be reached. {advice}"));
                self.fail(ino, offset..offset + bytes, cause, false);
                Some(Finding::Unreachable(ino))
            }
            Recovery::Lost => {
                let advice = "Restore the file from a backup, and run `tactfs scrub DIR` to check the others";
                self.failures.error(ino, &cause, format!("no copy of byte {offset} can be read. {advice}"));
                self.fail(ino, offset..offset + bytes, cause, true);
                Some(Finding::Lost(ino))
            }
        }
    }

    fn fail(&mut self, ino: Ino, range: Range<u64>, cause: String, is_lost: bool) {
        let (bytes, retry_s) = (range.end - range.start, self.clock.now_s() + RETRY_AFTER_S);
        self.cache.insert(ino, range.start, Piece::Failed { bytes, error: Error::Io(cause), is_lost, retry_s });
    }

    /// The place must be empty, and `data` what the extents say.
    pub(super) fn keep(&mut self, ino: Ino, offset: u64, data: Slice) {
        self.cache.insert(ino, offset, Piece::Ready(data));
    }

    /// Drops a range from the cache, and returns where the first piece that it touched began. Steps that wait for it
    /// start again.
    pub(super) fn invalidate(&mut self, members: &Members, ino: Ino, range: Range<u64>) -> Option<u64> {
        let stale: Vec<Range<u64>> = self.cache.overlapping(ino, range.clone()).map(|(whole, _)| whole).collect();
        for whole in &stale {
            match self.cache.remove(ino, whole.start) {
                Some(Piece::Loading { fetch, disk, ticket, .. }) => {
                    ticket.inspect(|&ticket| _ = members.disk(disk).cancel(ticket));
                    self.rebuilds.end(members, ino, fetch);
                    self.waiters.wake(Event::Fetched(fetch));
                }
                Some(Piece::Ready(data)) => {
                    let outside =
                        [whole.start..block_floor(range.start), block_ceil(range.end.min(whole.end))..whole.end];
                    for kept in outside.into_iter().filter(|kept| !kept.is_empty()) {
                        self.keep(ino, kept.start, data.part(kept.start - whole.start..kept.end - whole.start));
                    }
                }
                Some(Piece::Failed { .. }) | None => {}
            }
        }
        stale.first().map(|first| first.start)
    }

    /// Withdraws the requests in `range` that are still queued and that no reader is heading for.
    pub(super) fn withdraw(
        &mut self,
        members: &Members,
        ino: Ino,
        range: Range<u64>,
        is_awaited: impl Fn(&Range<u64>) -> bool,
    ) {
        let mut withdrawn = Vec::new();
        for (whole, piece) in self.cache.overlapping(ino, range) {
            if let Piece::Loading { fetch, disk, ticket: Some(ticket), .. } = *piece
                && !is_awaited(&whole)
                && members.disk(disk).cancel(ticket)
            {
                withdrawn.push((whole.start, fetch));
            }
        }
        for (offset, fetch) in withdrawn {
            self.cache.remove(ino, offset);
            self.waiters.wake(Event::Fetched(fetch));
        }
    }

    /// Drops the pieces that have arrived and end in `range`.
    pub(super) fn drop_spent(&mut self, ino: Ino, range: Range<u64>) {
        let behind = self.cache.overlapping(ino, range.clone());
        let spent = behind.filter(|(whole, piece)| whole.end <= range.end && matches!(piece, Piece::Ready(_)));
        let spent: Vec<u64> = spent.map(|(whole, _)| whole.start).collect();
        spent.into_iter().for_each(|offset| drop(self.cache.remove(ino, offset)));
    }

    /// See [`Cache::limit_favoured`] and [`Cache::review`].
    pub(super) fn review(&mut self, favoured_limit_bytes: u64, need: impl Fn(Ino, Range<u64>) -> Need) {
        self.cache.limit_favoured(favoured_limit_bytes);
        self.cache.review(need);
    }

    /// See [`Cache::trim`].
    pub(super) fn trim(&mut self, limit_bytes: u64, need: impl Fn(Ino, Range<u64>) -> Need) -> Vec<(Ino, u64)> {
        self.cache.trim(limit_bytes, need)
    }
}
