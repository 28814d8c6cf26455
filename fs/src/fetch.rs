//! Reads one piece of an extent into the cache, verified, from whichever copy has it.
//!
//! What one copy cannot supply is requested from the other, and the bad copy is reported for repair. What neither can is
//! narrowed down to single chunks, so that a bad sector costs its reader no more than it must.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{DiskId, Ino, Run};
use tactfs_qos::replica::CHANGE_OVER_S;
use tactfs_qos::request::{Class, PIECE_BYTES};

use crate::cache::Piece;
use crate::disk::TRY_ELSEWHERE;
use crate::engine::Engine;
use crate::error::Error;
use crate::state::{Event, State};

const RETRY_AFTER_S: f64 = 1.0;

pub(crate) struct Fetch {
    pub ino: Ino,
    pub offset: u64,
    pub extent: Extent,
    pub class: Class,
    /// The disks whose copies have failed.
    pub failed: Vec<DiskId>,
}

/// Splits a range of an extent into even pieces that share no chunk.
pub(crate) fn pieces(extent: &Extent, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let step = (range.end - range.start).div_ceil((range.end - range.start).div_ceil(PIECE_BYTES).max(1));
    let piece_from = move |start: u64| {
        (start < range.end).then(|| start..extent.whole_chunks(start..start + step).end.min(range.end))
    };
    std::iter::successors(piece_from(range.start), move |previous| piece_from(previous.end))
}

impl Fetch {
    fn untried(&self) -> impl Iterator<Item = Run> {
        self.extent.stored().filter(|run| !self.failed.contains(&run.start.disk))
    }

    fn part(&self, range: Range<u64>, failed: Vec<DiskId>) -> Self {
        Self { offset: self.offset + range.start, extent: self.extent.part(range), failed, ..*self }
    }
}

impl State {
    /// Puts a loading piece in an empty place of the cache.
    pub fn request(&mut self, fetch: Fetch) {
        let mut copies: Vec<(f64, Run)> = fetch.untried().map(|run| (0.0, run)).collect();
        if let [first, second] = &mut copies[..] {
            first.0 = self.disks.get(first.1.start.disk).backlog_s();
            second.0 = self.disks.get(second.1.start.disk).backlog_s() + CHANGE_OVER_S;
        }
        let has_alternative = copies.len() > 1 && copies.iter().all(|(backlog_s, _)| backlog_s.is_finite());
        // Of two disks that are not answering, the one that has only stalled may yet.
        let order = |(backlog_s, run): &(f64, Run)| (self.offline.contains(&run.start.disk), backlog_s.to_bits());
        let Some((_, run)) = copies.into_iter().min_by_key(order) else { return };
        let (id, disk) = (self.next_serial(), run.start.disk);
        let (ino, offset, class, bytes) = (fetch.ino, fetch.offset, fetch.class, fetch.extent.span());
        let done = self.callback(move |engine, result| engine.finish_fetch(id, disk, &fetch, result));
        let ticket = self.disks.get(disk).read(run, class, has_alternative, done);
        self.cache.insert(ino, offset, Piece::Loading { fetch: id, bytes, disk, ticket });
    }

    /// Deals with a range of a fetch that `disk` did not supply.
    fn recover(&mut self, fetch: &Fetch, range: Range<u64>, disk: DiskId, error: &io::Error) {
        if error.kind() == TRY_ELSEWHERE {
            return self.request(fetch.part(range, fetch.failed.clone()));
        }
        let rest = fetch.part(range, fetch.failed.iter().copied().chain([disk]).collect());
        let (ino, offset, bytes) = (rest.ino, rest.offset, rest.extent.span());
        if rest.untried().next().is_some() {
            if self.disks.get(disk).is_online() {
                self.upkeep.note_bad_copy(ino, offset..offset + bytes);
            }
            return self.request(rest);
        }
        if let Some(halves) =
            rest.extent.halves().filter(|_| rest.failed.iter().any(|&disk| self.disks.get(disk).is_online()))
        {
            halves.into_iter().for_each(|half| self.request(rest.part(half, Vec::new())));
        } else {
            if self.set_damaged(ino, true) {
                tracing::error!(
                    "inode {} has lost data at byte {offset}: {error}; `tactfs status` names the file",
                    ino.0
                );
            }
            let (error, retry_s) = (Error::Io(error.to_string()), self.clock.now_s() + RETRY_AFTER_S);
            self.cache.insert(ino, offset, Piece::Failed { bytes, error, retry_s });
        }
    }
}

impl Engine {
    fn finish_fetch(&self, id: u64, disk: DiskId, fetch: &Fetch, result: io::Result<Buffer>) {
        let (Fetch { ino, offset, extent, .. }, mut good) = (fetch, RangeMap::default());
        let failure = result.map(|stored| {
            let (damage, skipped) = (extent.damage(&stored), extent.skipped_bytes());
            good.insert(0, Slice::from(stored).part(skipped..skipped + extent.span()));
            damage.into_iter().for_each(|range| good.remove(range));
        });

        let mut state = self.lock();
        // If the piece has been invalidated, its blocks may have been reused, and a mismatch means nothing.
        let current = state.cache.overlapping(*ino, *offset..offset + 1).next();
        if !matches!(current, Some((_, Piece::Loading { fetch, .. })) if *fetch == id) {
            return;
        }
        state.cache.remove(*ino, *offset);
        // Room is made first, so that the new piece is there for whoever waits for it.
        state.trim_cache();
        good.iter()
            .for_each(|(range, data)| state.cache.insert(*ino, offset + range.start, Piece::Ready(data.clone())));
        let bad = good.gaps(0..extent.span());
        if !bad.is_empty() {
            let error = failure.err().unwrap_or_else(|| {
                state.disks.get(disk).counters.errors.fetch_add(1, Ordering::Relaxed);
                io::Error::other(format!("wrong checksum on disk {}", state.pool.number_of(disk)))
            });
            bad.into_iter().for_each(|range| state.recover(fetch, range, disk, &error));
        }
        state.waiters.wake(Event::Fetched(id));
    }
}
