//! Assembles a file's bytes from all its layers, and keeps the cache filled and true.

use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::range_map::{Span, intersection};
use tactfs_layout::units::{Ino, block_ceil, block_floor};
use tactfs_qos::request::Class;

use crate::cache::Piece;
use crate::error::Error;
use crate::fetch::{Fetch, pieces};
use crate::handle::is_awaited;
use crate::state::{Event, State, Step, Stop};

/// Parts of a file by offset. What they leave out of the range asked for is zeros.
pub(crate) type Parts = Vec<(u64, Slice)>;

/// Fills `out`, which stands for the file from `offset` on.
pub(crate) fn copy_parts(parts: &Parts, offset: u64, out: &mut [u8]) {
    out.fill(0);
    for (at, part) in parts {
        out[(at - offset) as usize..][..part.len()].copy_from_slice(part);
    }
}

impl State {
    /// The file's bytes in `range`. Whatever is not in memory is requested in `class`, and waited for.
    pub fn gather(&mut self, ino: Ino, range: Range<u64>, class: Class) -> Step<Parts> {
        let (parts, failure) = self.gather_readable(ino, range, class)?;
        failure.map_or(Ok(parts), |error| Err(error.into()))
    }

    /// The same, but leaves out what cannot be read, and says why.
    pub fn gather_readable(&mut self, ino: Ino, range: Range<u64>, class: Class) -> Step<(Parts, Option<Error>)> {
        let (_, content) = self.nodes.file(ino)?;
        let (mut parts, mut gaps) = (Parts::new(), vec![range]);
        for layer in content.dirty_layers().filter(|layer| !layer.is_empty()) {
            parts.extend(gaps.iter().flat_map(|gap| layer.parts(gap.clone())));
            gaps = gaps.into_iter().flat_map(|gap| layer.gaps(gap)).collect();
        }
        let (mut awaited, mut failure) = (None, None);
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
                    Piece::Failed { error, .. } => failure = Some(error.clone()),
                }
            }
            used.into_iter().for_each(|offset| self.cache.touch(ino, offset));
        }
        awaited.map_or(Ok((parts, failure)), |fetch| Err(Stop::Wait(Event::Fetched(fetch))))
    }

    /// Requests the stored parts of `range` that are not cached, and raises those already requested to `class`.
    pub fn fetch(&mut self, ino: Ino, range: Range<u64>, class: Class) -> Step<()> {
        let (mut covered, mut expired) = (0, Vec::new());
        for (whole, piece) in self.cache.overlapping(ino, range.clone()) {
            match piece {
                Piece::Loading { disk, ticket: Some(ticket), .. } => self.disks.get(*disk).promote(*ticket, class),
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
                let pieces = pieces(extent, gap.start - whole.start..gap.end - whole.start);
                wanted.extend(pieces.map(|piece| (whole.start + piece.start, extent.part(piece))));
            }
        }
        wanted
            .into_iter()
            .for_each(|(offset, extent)| self.request(Fetch { ino, offset, extent, class, failed: Vec::new() }));
        Ok(())
    }

    /// Drops a range from the cache. Readers that wait for it start again.
    pub fn invalidate(&mut self, ino: Ino, range: Range<u64>) {
        let stale: Vec<Range<u64>> = self.cache.overlapping(ino, range.clone()).map(|(whole, _)| whole).collect();
        for whole in &stale {
            match self.cache.remove(ino, whole.start) {
                Some(Piece::Loading { fetch, disk, ticket, .. }) => {
                    ticket.inspect(|&ticket| _ = self.disks.get(disk).cancel(ticket));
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
                && !is_awaited(&self.handles, ino, &whole)
                && self.disks.get(disk).cancel(ticket)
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
        let lost = self.cache.trim(limit_bytes, |ino, range| is_awaited(&self.handles, ino, &range));
        lost.into_iter().for_each(|(ino, offset)| self.replan_readers(ino, offset));
    }
}
