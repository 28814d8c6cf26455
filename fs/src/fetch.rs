//! Brings stored data into the cache, verified, and assembles a file's bytes from all its layers.

use std::io;
use std::ops::Range;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::{RangeMap, Span, intersection};
use tactfs_layout::units::{Ino, block_ceil, block_floor};
use tactfs_qos::request::{Class, PIECE_BYTES};

use crate::cache::Piece;
use crate::engine::Engine;
use crate::error::Error;
use crate::state::{Event, State, Step, Stop};

const RETRY_AFTER_S: f64 = 1.0;

/// Parts of a file by offset. What they leave out of the range asked for is zeros.
pub(crate) type Parts = Vec<(u64, Slice)>;

/// Fills `out`, which stands for the file from `offset` on.
pub(crate) fn copy_parts(parts: &Parts, offset: u64, out: &mut [u8]) {
    out.fill(0);
    for (at, part) in parts {
        out[(at - offset) as usize..][..part.len()].copy_from_slice(part);
    }
}

struct Fetch {
    id: u64,
    ino: Ino,
    offset: u64,
    extent: Extent,
}

impl State {
    /// The file's bytes in `range`. Whatever is not in memory is requested in `class`, and waited for.
    pub fn gather(&mut self, ino: Ino, range: Range<u64>, class: Class) -> Step<Parts> {
        let (_, content) = self.nodes.file(ino)?;
        let (mut parts, mut gaps) = (Parts::new(), vec![range]);
        for layer in content.dirty_layers().filter(|layer| !layer.is_empty()) {
            parts.extend(gaps.iter().flat_map(|gap| layer.parts(gap.clone())));
            gaps = gaps.into_iter().flat_map(|gap| layer.gaps(gap)).collect();
        }
        let mut awaited = None;
        for gap in gaps {
            self.fetch(ino, gap.clone(), class)?;
            let mut used = Vec::new();
            for (whole, piece) in self.cache.overlapping(ino, gap.clone()) {
                match piece {
                    Piece::Ready(data) => {
                        let shared = intersection(&whole, &gap);
                        parts.push((shared.start, data.part(shared.start - whole.start..shared.end - whole.start)));
                        used.push(whole.start);
                    }
                    Piece::Loading { fetch, .. } => awaited = Some(*fetch),
                    Piece::Failed { error, .. } => return Err(error.clone().into()),
                }
            }
            used.into_iter().for_each(|offset| self.cache.touch(ino, offset));
        }
        awaited.map_or(Ok(parts), |fetch| Err(Stop::Wait(Event::Fetched(fetch))))
    }

    /// Requests the stored parts of `range` that are not cached, and raises those already requested to `class`.
    pub fn fetch(&mut self, ino: Ino, range: Range<u64>, class: Class) -> Step<()> {
        let (mut covered, mut expired) = (0, Vec::new());
        for (whole, piece) in self.cache.overlapping(ino, range.clone()) {
            match piece {
                Piece::Loading { disk, ticket: Some(ticket), .. } => self.disks[*disk].promote(*ticket, class),
                Piece::Failed { retry_s, .. } if self.clock.now_s() > *retry_s => expired.push(whole.start),
                _ => {}
            }
            covered += intersection(&whole, &range).count() as u64;
        }
        if covered == range.end - range.start && expired.is_empty() {
            return Ok(());
        }
        expired.into_iter().for_each(|offset| drop(self.cache.remove(ino, offset)));

        let (_, content) = self.nodes.file(ino)?;
        let mut wanted = Vec::new();
        for (whole, extent) in content.extents.overlapping(range.clone()) {
            let asked = intersection(&whole, &range);
            // Whole chunks have to be read to be verified, so they may as well be kept.
            let chunks = extent.whole_chunks(asked.start - whole.start..asked.end - whole.start);
            let gaps = self.cache.gaps(ino, whole.start + chunks.start..whole.start + chunks.end);
            for gap in gaps.into_iter().filter(|gap| !intersection(gap, &asked).is_empty()) {
                let gap = gap.start - whole.start..gap.end - whole.start;
                let step = (gap.end - gap.start).div_ceil((gap.end - gap.start).div_ceil(PIECE_BYTES));
                let mut start = gap.start;
                while start < gap.end {
                    let end = extent.whole_chunks(start..start + step).end.min(gap.end);
                    wanted.push((whole.start + start, extent.part(start..end)));
                    start = end;
                }
            }
        }
        for (offset, extent) in wanted {
            let id = self.next_serial();
            self.request(Fetch { id, ino, offset, extent }, class);
        }
        Ok(())
    }

    fn request(&mut self, fetch: Fetch, class: Class) {
        let Fetch { id, ino, offset, .. } = fetch;
        let bytes = fetch.extent.span();
        let run = fetch.extent.stored().find(|run| self.disks.iter().any(|(disk, _)| disk == run.start.disk));
        let piece = match run {
            Some(run) => {
                let done = self.callback(move |engine, result| engine.finish_fetch(&fetch, result));
                let disk = run.start.disk;
                Piece::Loading { fetch: id, bytes, disk, ticket: self.disks[disk].read(run, class, done) }
            }
            None => {
                Piece::Failed { bytes, error: Error::Io("an extent is on no disk of the pool".into()), retry_s: 0.0 }
            }
        };
        self.cache.insert(ino, offset, piece);
    }

    /// Drops a range from the cache. Readers that wait for it start again.
    pub fn invalidate(&mut self, ino: Ino, range: Range<u64>) {
        let stale: Vec<Range<u64>> = self.cache.overlapping(ino, range.clone()).map(|(whole, _)| whole).collect();
        for whole in &stale {
            match self.cache.remove(ino, whole.start) {
                Some(Piece::Loading { fetch, disk, ticket, .. }) => {
                    ticket.inspect(|&ticket| _ = self.disks[disk].cancel(ticket));
                    self.waiters.wake(Event::Fetched(fetch));
                }
                Some(Piece::Ready(data)) => {
                    let outside =
                        [whole.start..block_floor(range.start), block_ceil(range.end.min(whole.end))..whole.end];
                    for kept in outside.into_iter().filter(|kept| !kept.is_empty()) {
                        let part = data.part(kept.start - whole.start..kept.end - whole.start);
                        self.cache.insert(ino, kept.start, Piece::Ready(part));
                    }
                }
                Some(Piece::Failed { .. }) | None => {}
            }
        }
        if let Some(first) = stale.first() {
            self.replan_readers(ino, first.start);
        }
    }

    /// Withdraws the requests in `range` that are still queued and that no reader is heading for.
    pub fn withdraw(&mut self, ino: Ino, range: Range<u64>) {
        let mut withdrawn = Vec::new();
        for (whole, piece) in self.cache.overlapping(ino, range) {
            if let Piece::Loading { fetch, disk, ticket: Some(ticket), .. } = *piece
                && !crate::handle::is_awaited(&self.handles, ino, &whole)
                && self.disks[disk].cancel(ticket)
            {
                withdrawn.push((whole.start, fetch));
            }
        }
        for (offset, fetch) in withdrawn {
            self.cache.remove(ino, offset);
            self.waiters.wake(Event::Fetched(fetch));
        }
    }

    pub fn trim_cache(&mut self) {
        let limit_bytes = self.cache_limit_bytes();
        self.cache.trim(limit_bytes, |ino, range| crate::handle::is_awaited(&self.handles, ino, &range));
    }
}

impl Engine {
    fn finish_fetch(&self, fetch: &Fetch, result: io::Result<Buffer>) {
        let Fetch { id, ino, offset, ref extent } = *fetch;
        let (mut good, mut error) = (RangeMap::default(), None);
        match result {
            Ok(stored) => {
                let damage = extent.damage(&stored);
                let skipped = extent.skipped_bytes();
                good.insert(0, Slice::from(stored).part(skipped..skipped + extent.span()));
                for range in damage {
                    error = Some(format!("inode {} has a wrong checksum at byte {}", ino.0, offset + range.start));
                    good.remove(range);
                }
            }
            Err(cause) => error = Some(cause.to_string()),
        }

        let mut state = self.lock();
        // If the piece has been invalidated, its blocks may have been reused, and a mismatch means nothing.
        let current = state.cache.overlapping(ino, offset..offset + 1).next();
        let Some((_, &Piece::Loading { disk, .. })) =
            current.filter(|(_, piece)| matches!(piece, Piece::Loading { fetch, .. } if *fetch == id))
        else {
            return;
        };
        state.cache.remove(ino, offset);
        // Room is made first, so that the new piece is there for whoever waits for it.
        state.trim_cache();
        good.iter().for_each(|(range, data)| state.cache.insert(ino, offset + range.start, Piece::Ready(data.clone())));
        if let Some(cause) = error {
            tracing::error!("{cause} (disk {disk})");
            let retry_s = state.clock.now_s() + RETRY_AFTER_S;
            for bad in good.gaps(0..extent.span()) {
                let piece = Piece::Failed { bytes: bad.end - bad.start, error: Error::Io(cause.clone()), retry_s };
                state.cache.insert(ino, offset + bad.start, piece);
            }
        }
        state.waiters.wake(Event::Fetched(id));
    }
}
