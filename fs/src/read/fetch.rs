//! One read of a piece of an extent, and what came of it.

use std::io;
use std::ops::Range;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{DiskId, Ino};
use tactfs_qos::request::{Class, PIECE_BYTES};

use super::rebuilds::Inputs;
use crate::flash::{Deposit, Hit};
use crate::volume::{Sources, blames_the_copy};

/// Splits a range of an extent into even pieces that share no chunk.
pub(crate) fn pieces(extent: &Extent, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let step = (range.end - range.start).div_ceil((range.end - range.start).div_ceil(PIECE_BYTES).max(1));
    let piece_from = move |start: u64| {
        (start < range.end).then(|| start..extent.whole_chunks(start..start + step).end.min(range.end))
    };
    std::iter::successors(piece_from(range.start), move |previous| piece_from(previous.end))
}

pub(super) struct Fetch {
    pub ino: Ino,
    pub offset: u64,
    pub sources: Sources,
    pub class: Class,
    /// Whether it is of a small file that nobody may have asked for yet.
    pub is_neighbour: bool,
    pub cache: Caching,
}

/// What a fetch has to do with the cache device.
#[derive(Default)]
pub(super) enum Caching {
    #[default]
    None,
    From(Hit),
    Into(Deposit),
}

pub(crate) struct Fetched {
    pub(super) id: u64,
    pub(super) fetch: Fetch,
    pub(super) disk: DiskId,
    /// The parts whose checksums are right, by their offset in the piece.
    pub(super) verified: io::Result<RangeMap<Slice>>,
    /// It was rebuilt from this many other shards, so that `disk` is not to blame for what is wrong.
    pub(super) inputs: Option<usize>,
}

impl Fetched {
    pub(super) fn ino(&self) -> Ino {
        self.fetch.ino
    }

    pub(super) fn verify(id: u64, mut fetch: Fetch, disk: DiskId, result: io::Result<Buffer>) -> Self {
        let verified = result.map(|mut stored| {
            if let Caching::From(hit) = &fetch.cache {
                hit.unmark(&mut stored);
            }
            let (extent, mut good) = (fetch.sources.extent(), RangeMap::default());
            let (damage, skipped) = (extent.damage(&stored), extent.skipped_bytes());
            match std::mem::take(&mut fetch.cache) {
                Caching::Into(deposit) if damage.is_empty() => deposit.fill(&stored),
                other => fetch.cache = other,
            }
            good.insert(0, Slice::from(stored).part(skipped..skipped + extent.span()));
            damage.into_iter().for_each(|range| good.remove(range));
            good
        });
        Self { id, fetch, disk, verified, inputs: None }
    }

    /// `own` has the shard that is rebuilt.
    pub(super) fn rebuild(id: u64, fetch: Fetch, own: DiskId, inputs: Inputs) -> Self {
        let (count, (rebuilt, errors)) = (inputs.count(), inputs.rebuild(fetch.sources.extent()));
        let is_whole = |stored: &Buffer| fetch.sources.extent().damage(stored).is_empty();
        let failure = errors.into_iter().max_by_key(|(_, error)| blames_the_copy(error));
        match (failure.filter(|_| !rebuilt.as_ref().is_some_and(is_whole)), rebuilt) {
            (Some((disk, error)), _) => Self::verify(id, fetch, disk, Err(error)),
            (None, Some(stored)) => Self { inputs: Some(count), ..Self::verify(id, fetch, own, Ok(stored)) },
            (None, None) => Self { id, fetch, disk: own, verified: Ok(RangeMap::default()), inputs: Some(count) },
        }
    }
}

/// What a fetch has shown of a file's health, for the rooms above to act on.
pub(crate) enum Finding {
    BadCopy(Ino, Range<u64>, DiskId),
    Lost(Ino),
    Unreachable(Ino),
}
