//! Clean file data, shared by all readers, in pieces as it was read from the disks.
//!
//! A piece always holds what the file's extents say, so whatever changes the extents must invalidate it.

use std::collections::BTreeMap;
use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{DiskId, Ino};
use tactfs_qos::controller::Need;
use tactfs_qos::request::Ticket;

use crate::error::Error;

/// What keeping a piece costs beside its bytes.
const PIECE_OVERHEAD_BYTES: u64 = 256;

pub(super) enum Piece {
    Loading {
        fetch: u64,
        bytes: u64,
        disk: DiskId,
        ticket: Option<Ticket>,
    },
    Ready(Slice),
    /// Kept until `retry_s`, for the readers that waited to find.
    Failed {
        bytes: u64,
        error: Error,
        is_lost: bool,
        retry_s: f64,
    },
}

impl Piece {
    fn bytes(&self) -> u64 {
        match self {
            Self::Loading { bytes, .. } | Self::Failed { bytes, .. } => *bytes,
            Self::Ready(data) => data.span(),
        }
    }

    fn memory_bytes(&self) -> u64 {
        PIECE_OVERHEAD_BYTES + if let Self::Ready(data) = self { data.pinned_bytes() } else { 0 }
    }
}

type Place = (Ino, u64);

/// How readily a piece is evicted. Each is a list by time of last use, so that no eviction has to search.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Shelf {
    Ordinary,
    /// Found to lie far ahead of a reader.
    Later,
    /// Found to lie just ahead of one.
    Soon,
    /// Of a small file, which costs a seek to fetch again, and which streams would flush out within seconds.
    Favoured,
    Loading,
}

impl From<Need> for Shelf {
    fn from(need: Need) -> Self {
        match need {
            Need::None => Self::Ordinary,
            Need::Later => Self::Later,
            Need::Soon => Self::Soon,
        }
    }
}

struct Kept {
    piece: Piece,
    shelf: Shelf,
    used: u64,
}

#[derive(Default)]
pub(super) struct Cache {
    pieces: BTreeMap<Place, Kept>,
    shelves: [BTreeMap<u64, Place>; 5],
    uses: u64,
    memory_bytes: u64,
    favoured_bytes: u64,
}

impl Cache {
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    pub fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Piece)> {
        let before = self.pieces.range((ino, 0)..(ino, range.start)).next_back();
        let within = self.pieces.range((ino, range.start)..(ino, range.end.max(range.start)));
        let pieces = before
            .into_iter()
            .chain(within)
            .map(|(&(_, start), Kept { piece, .. })| (start..start + piece.bytes(), piece));
        pieces.filter(move |(piece, _)| piece.end > range.start && !range.is_empty())
    }

    /// The pieces that are loading, each with its disk.
    pub fn queued(&self) -> impl Iterator<Item = (Place, DiskId)> {
        self.shelves[Shelf::Loading as usize].values().filter_map(|place| match self.pieces[place].piece {
            Piece::Loading { disk, .. } => Some((*place, disk)),
            _ => None,
        })
    }

    pub fn gaps(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let mut present = RangeMap::default();
        self.overlapping(ino, range.clone())
            .for_each(|(piece, _)| present.insert(piece.start, piece.end - piece.start));
        present.gaps(range)
    }

    /// Where the data that is there from the start of `range` on ends.
    pub fn ready_until(&self, ino: Ino, range: Range<u64>) -> u64 {
        let ready = self.overlapping(ino, range.clone()).filter(|(_, piece)| matches!(piece, Piece::Ready(_)));
        ready.fold(range.start, |end, (piece, _)| if piece.start <= end { piece.end } else { end })
    }

    /// The place must be empty.
    pub fn insert(&mut self, ino: Ino, offset: u64, piece: Piece) {
        let shelf = if matches!(piece, Piece::Loading { .. }) { Shelf::Loading } else { Shelf::Ordinary };
        self.uses += 1;
        self.memory_bytes += piece.memory_bytes();
        self.shelves[shelf as usize].insert(self.uses, (ino, offset));
        self.pieces.insert((ino, offset), Kept { piece, shelf, used: self.uses });
    }

    pub fn remove(&mut self, ino: Ino, offset: u64) -> Option<Piece> {
        let Kept { piece, shelf, used } = self.pieces.remove(&(ino, offset))?;
        self.shelves[shelf as usize].remove(&used);
        self.favoured_bytes -= if shelf == Shelf::Favoured { piece.memory_bytes() } else { 0 };
        self.memory_bytes -= piece.memory_bytes();
        Some(piece)
    }

    /// A piece that is loading stays where it is.
    fn shelve(&mut self, place: Place, shelf: Shelf, is_used: bool) {
        let Some(kept) = self.pieces.get_mut(&place).filter(|kept| kept.shelf != Shelf::Loading) else { return };
        self.shelves[kept.shelf as usize].remove(&kept.used);
        self.favoured_bytes -= if kept.shelf == Shelf::Favoured { kept.piece.memory_bytes() } else { 0 };
        self.favoured_bytes += if shelf == Shelf::Favoured { kept.piece.memory_bytes() } else { 0 };
        self.uses += 1;
        (kept.shelf, kept.used) = (shelf, if is_used { self.uses } else { kept.used });
        self.shelves[shelf as usize].insert(kept.used, place);
    }

    pub fn touch(&mut self, ino: Ino, offset: u64) {
        self.shelve((ino, offset), Shelf::Ordinary, true);
    }

    /// Touches a piece, and keeps it from being evicted.
    pub fn favour(&mut self, ino: Ino, offset: u64) {
        self.shelve((ino, offset), Shelf::Favoured, true);
    }

    pub fn favoured_bytes(&self) -> u64 {
        self.favoured_bytes
    }

    /// Makes the least recently used of those pieces ordinary ones again.
    pub fn limit_favoured(&mut self, limit_bytes: u64) {
        while self.favoured_bytes > limit_bytes
            && let Some((_, &place)) = self.shelves[Shelf::Favoured as usize].first_key_value()
        {
            self.shelve(place, Shelf::Ordinary, false);
        }
    }

    fn shelf_for(&self, (ino, offset): Place, need: &impl Fn(Ino, Range<u64>) -> Need) -> Shelf {
        need(ino, offset..offset + self.pieces[&(ino, offset)].piece.bytes()).into()
    }

    /// Finds the pieces that their readers have passed, left, or come near to.
    pub fn review(&mut self, need: impl Fn(Ino, Range<u64>) -> Need) {
        let awaited = [Shelf::Later, Shelf::Soon].into_iter();
        let awaited = awaited.flat_map(|shelf| self.shelves[shelf as usize].values().map(move |&place| (place, shelf)));
        let changed =
            awaited.filter_map(|(place, was)| Some((place, self.shelf_for(place, &need))).filter(|now| now.1 != was));
        Vec::from_iter(changed).into_iter().for_each(|(place, shelf)| self.shelve(place, shelf, false));
    }

    /// Evicts the least recently used pieces down to the limit. Those that a reader is yet to reach go only when they
    /// alone exceed it, the furthest first, since losing them costs a second read; and those that it needs soon only
    /// when they exceed it by a tenth, since that may cost a glitch. Returns both.
    pub fn trim(&mut self, limit_bytes: u64, need: impl Fn(Ino, Range<u64>) -> Need) -> Vec<Place> {
        let mut lost = Vec::new();
        for (shelf, excess_bytes) in
            [(Shelf::Ordinary, 0), (Shelf::Later, limit_bytes / 32), (Shelf::Soon, limit_bytes / 10)]
        {
            while self.memory_bytes > limit_bytes + excess_bytes {
                let mut places = self.shelves[shelf as usize].values().copied();
                let Some(place) = (if shelf == Shelf::Ordinary { places.next() } else { places.next_back() }) else {
                    break;
                };
                match self.shelf_for(place, &need) {
                    found if found as usize > shelf as usize => self.shelve(place, found, false),
                    found => {
                        self.remove(place.0, place.1);
                        lost.extend((found != Shelf::Ordinary).then_some(place));
                    }
                }
            }
        }
        lost
    }
}
