//! What the cache holds, where, and what gives way to what. It does no I/O.
//!
//! A *parcel* is a run of the cache's blocks that is set aside for a run of one source's, and is filled in any order.
//! Films push out films, the least recently played first. What is *kept* pushes out only lower ranks, so that a library
//! which does not fit is not written again and again.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use tactfs_layout::allocator::FreeRuns;
use tactfs_layout::cache::{Entry, Source};
use tactfs_layout::range_map::intersection;
use tactfs_layout::units::Ino;

use super::bits::Bits;

/// What a parcel takes in memory beside its record in the catalogue.
const PARCEL_OVERHEAD_BYTES: u64 = 256;
/// About what that comes to for a film's parcels.
const FILM_BLOCKS_PER_MEMORY_BYTE: u64 = 2;
/// Bounds the work of one insertion, and what is lost to a search for adjoining space.
const MAX_EVICTIONS: usize = 256;

/// The lowest gives way first.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Rank {
    Film,
    /// Played from the cache more than once.
    Popular,
    /// What a viewer plays while the disks spin up.
    Opening,
    Small,
    /// The smallest files, and what a scanner reads of large ones.
    Head,
    Metadata,
}

impl Rank {
    const ALL: [Self; 6] = [Self::Film, Self::Popular, Self::Opening, Self::Small, Self::Head, Self::Metadata];

    pub fn is_kept(self) -> bool {
        self > Self::Popular
    }
}

/// What a new parcel for some block would be.
pub(crate) struct Wish {
    /// `None` if it is of use only to a viewer.
    pub rank: Option<Rank>,
    /// Around that block.
    pub blocks: Range<u64>,
}

/// A parcel's blocks of the cache. They are not used again while a transfer has a clone.
pub(super) type Lot = Arc<Range<u64>>;
type Key = (Source, u64);

/// Some blocks of one parcel.
#[derive(Clone)]
pub(super) struct Place {
    pub source: Source,
    pub blocks: Range<u64>,
    /// In the cache.
    pub at: u64,
    lot: Lot,
}

struct Parcel {
    lot: Lot,
    rank: Rank,
    used: u64,
    filled: Bits,
    /// Filled or being filled, while any is being filled.
    claimed: Option<(Bits, u32)>,
    played_blocks: u64,
}

impl Parcel {
    fn len(&self) -> u64 {
        self.lot.end - self.lot.start
    }

    fn place(&self, (source, first): Key, within: Range<u64>) -> Place {
        let (at, lot) = (self.lot.start + within.start, self.lot.clone());
        Place { source, blocks: first + within.start..first + within.end, at, lot }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub blocks: u64,
    pub catalogue_bytes: u64,
    pub memory_bytes: u64,
}

impl Usage {
    fn of_parcel(blocks: u64) -> Self {
        let catalogue_bytes = Entry::encoded_bytes(blocks);
        Self { blocks, catalogue_bytes, memory_bytes: catalogue_bytes + PARCEL_OVERHEAD_BYTES }
    }

    fn with(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            blocks: combine(self.blocks, other.blocks),
            catalogue_bytes: combine(self.catalogue_bytes, other.catalogue_bytes),
            memory_bytes: combine(self.memory_bytes, other.memory_bytes),
        }
    }

    fn is_within(self, limit: Self, quarters: u64) -> bool {
        let fits = |own: u64, most: u64| own <= most / 4 * quarters;
        fits(self.blocks, limit.blocks)
            && fits(self.catalogue_bytes, limit.catalogue_bytes)
            && fits(self.memory_bytes, limit.memory_bytes)
    }
}

pub(super) struct Index {
    parcels: BTreeMap<Key, Parcel>,
    /// For each rank, by the time of last use.
    ages: [BTreeMap<u64, Key>; 6],
    usage: [Usage; 6],
    limit: Usage,
    free: FreeRuns,
    /// Of parcels that are gone, while transfers have them.
    leaving: Vec<Lot>,
    /// The blocks of each film that its viewers are heading for.
    awaited: HashMap<Ino, Vec<Range<u64>>>,
    uses: u64,
    changes: u64,
}

/// Looking.
impl Index {
    pub fn new(blocks: Range<u64>, catalogue_bytes: u64, memory_bytes: u64) -> Self {
        let (parcels, ages, usage, leaving, awaited, mut free) = <(_, _, _, _, _, FreeRuns)>::default();
        let limit = Usage { blocks: blocks.end - blocks.start, catalogue_bytes, memory_bytes };
        free.give(blocks);
        Self { parcels, ages, usage, limit, free, leaving, awaited, uses: 0, changes: 0 }
    }

    /// Of the ranks from `lowest` up.
    pub fn usage_from(&self, lowest: Rank) -> Usage {
        self.usage[lowest as usize..].iter().fold(Usage::default(), |sum, &usage| sum.with(usage, u64::saturating_add))
    }

    /// What viewers may have ahead of them. Popular films stay, and so much else that there is always something to evict.
    pub fn staging_room_blocks(&self) -> u64 {
        self.film_room_blocks().saturating_sub(self.usage[Rank::Popular as usize].blocks) / 8 * 7
    }

    fn film_room_blocks(&self) -> u64 {
        let left = self.limit.with(self.usage_from(Rank::Opening), u64::saturating_sub);
        left.blocks.min(left.memory_bytes * FILM_BLOCKS_PER_MEMORY_BYTE)
    }

    /// Rises whenever the catalogue would differ.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.parcels.iter().map(|(&(source, first_block), parcel)| Entry {
            source,
            first_block,
            at: parcel.lot.start,
            blocks: parcel.len() as u32,
            rank: parcel.rank as u32,
            used: parcel.used,
            filled: parcel.filled.words().into(),
        })
    }

    fn key_at(&self, source: Source, block: u64) -> Option<Key> {
        let (&key, parcel) = self.parcels.range((source, 0)..=(source, block)).next_back()?;
        (block < key.1 + parcel.len()).then_some(key)
    }

    fn of_file(&self, ino: Ino) -> impl Iterator<Item = (&Key, &Parcel)> {
        let first = (Source { ino, generation: 0, base: 0 }, 0);
        self.parcels.range(first..).take_while(move |((source, _), _)| source.ino == ino)
    }

    /// The parts of `blocks` that are there, in order.
    pub fn held(&self, source: Source, blocks: Range<u64>) -> Vec<Place> {
        let first = self.key_at(source, blocks.start).unwrap_or((source, blocks.start));
        let parcels = self.parcels.range(first..(source, blocks.end));
        let places = parcels.flat_map(|(&key, parcel)| {
            let within = blocks.start.saturating_sub(key.1)..(blocks.end - key.1).min(parcel.len());
            parcel.filled.runs(within, true).map(move |run| parcel.place(key, run))
        });
        places.collect()
    }

    /// The blocks of a file that are there, in as few ranges as can be.
    pub fn stretches(&self, ino: Ino) -> Vec<Range<u64>> {
        let mut stretches = Vec::new();
        for (&(_, first), parcel) in self.of_file(ino) {
            match parcel.filled.count() == parcel.len() {
                true => stretches.push(first..first + parcel.len()),
                false => stretches
                    .extend(parcel.filled.runs(0..parcel.len(), true).map(|run| first + run.start..first + run.end)),
            }
        }
        stretches.sort_by_key(|stretch| stretch.start);
        stretches.dedup_by(|next, kept| (next.start <= kept.end).then(|| kept.end = kept.end.max(next.end)).is_some());
        stretches
    }

    pub fn is_awaited(&self, ino: Ino, blocks: &Range<u64>) -> bool {
        self.awaited.get(&ino).is_some_and(|ranges| ranges.iter().any(|range| !intersection(range, blocks).is_empty()))
    }
}

/// Filling.
impl Index {
    /// Takes in an entry of a catalogue, unless it does not fit. The oldest must come first.
    pub fn load(&mut self, entry: &Entry<'_>) {
        let (key, len) = ((entry.source, entry.first_block), u64::from(entry.blocks));
        let overlaps =
            self.key_at(key.0, key.1).is_some() || self.parcels.range(key..(key.0, key.1 + len)).next().is_some();
        if let Some(&rank) = Rank::ALL.get(entry.rank as usize).filter(|_| !overlaps)
            && self.has_share(Rank::Film, len)
            && self.has_share(rank, len)
            && self.free.take(entry.at..entry.at + len)
        {
            self.insert(key, entry.at..entry.at + len, rank, Bits::of(&entry.filled, len));
        }
    }

    pub fn set_awaited(&mut self, ranges: impl Iterator<Item = (Ino, Range<u64>)>) {
        self.awaited.clear();
        ranges.for_each(|(ino, range)| self.awaited.entry(ino).or_default().push(range));
    }

    /// Sets aside the parts of `blocks` that are wanted, and neither there nor on their way. Each must be [ended](Self::end).
    pub fn claim(
        &mut self,
        source: Source,
        blocks: Range<u64>,
        wish_at: &dyn Fn(u64) -> Wish,
        allows: &dyn Fn(Rank) -> bool,
    ) -> Vec<Place> {
        let (mut places, mut block) = (Vec::new(), blocks.start);
        while block < blocks.end {
            let wish = wish_at(block);
            let next =
                self.parcels.range((source, block + 1)..=(source, u64::MAX)).next().map(|((_, first), _)| *first);
            let before = self.parcels.range((source, 0)..(source, block)).next_back();
            let start = before.map_or(0, |((_, first), parcel)| first + parcel.len()).max(wish.blocks.start).min(block);
            let wished = start..wish.blocks.end.min(next.unwrap_or(u64::MAX)).max(block + 1);
            let as_film = self.is_awaited(source.ino, &(block..blocks.end)).then_some(Rank::Film);
            let ranks = [wish.rank, as_film].map(|rank| rank.filter(|&rank| allows(rank)));
            let found = self.key_at(source, block).or_else(|| {
                let sizes = [wished.clone(), block..wished.end.min(blocks.end)];
                let mut choices = ranks.into_iter().flatten().flat_map(|rank| sizes.clone().map(|own| (rank, own)));
                choices.find_map(|(rank, own)| self.open((source, own.start), own.end - own.start, rank))
            });
            let Some(key) = found else {
                block = wished.end;
                continue;
            };
            wish.rank.into_iter().for_each(|rank| self.raise(key, rank));
            let Some(parcel) = self.parcels.get_mut(&key) else { break };
            let within = block - key.1..(blocks.end - key.1).min(parcel.len());
            block = key.1 + within.end;
            let taken = parcel.claimed.as_ref().map_or(&parcel.filled, |(claimed, _)| claimed);
            for run in Vec::from_iter(taken.runs(within, false).filter(|_| ranks != [None; 2])) {
                let (claimed, count) = parcel.claimed.get_or_insert_with(|| (parcel.filled.clone(), 0));
                claimed.set(run.clone(), true);
                *count += 1;
                places.push(parcel.place(key, run));
            }
        }
        places
    }

    fn parcel_of(&mut self, place: &Place) -> Option<(Key, &mut Parcel)> {
        let key = self.key_at(place.source, place.blocks.start)?;
        self.parcels.get_mut(&key).filter(|parcel| Arc::ptr_eq(&parcel.lot, &place.lot)).map(|parcel| (key, parcel))
    }

    pub fn end(&mut self, place: &Place, is_written: bool) {
        let Some((key, parcel)) = self.parcel_of(place) else { return };
        let within = place.blocks.start - key.1..place.blocks.end - key.1;
        // What has been cleared meanwhile stays so.
        if let Some((claimed, _)) = parcel.claimed.as_ref().filter(|_| is_written) {
            claimed.runs(within, true).for_each(|run| parcel.filled.set(run, true));
        }
        parcel.claimed = parcel.claimed.take().and_then(|(claimed, count)| (count > 1).then(|| (claimed, count - 1)));
        self.handle_change(key);
    }

    /// For any read. Only a viewer's counts.
    pub fn note_played(&mut self, place: &Place) {
        if !self.is_awaited(place.source.ino, &place.blocks) {
            return;
        }
        let Some((key, parcel)) = self.parcel_of(place).filter(|(_, parcel)| !parcel.rank.is_kept()) else { return };
        parcel.played_blocks += place.blocks.end - place.blocks.start;
        let rank = if 2 * parcel.played_blocks > 3 * parcel.len() { Rank::Popular } else { parcel.rank };
        self.shelve(key, rank);
        while self.usage[Rank::Popular as usize].blocks > self.film_room_blocks() / 2
            && let Some((_, &oldest)) = self.ages[Rank::Popular as usize].first_key_value()
        {
            self.shelve(oldest, Rank::Film);
        }
    }

    fn raise(&mut self, key: Key, rank: Rank) {
        if self.parcels.get(&key).is_some_and(|parcel| parcel.rank < rank && self.has_share(rank, parcel.len())) {
            self.shelve(key, rank);
            self.changes += 1;
        }
    }

    /// Metadata may have half of everything, and all that is kept three quarters.
    fn has_share(&self, rank: Rank, blocks: u64) -> bool {
        let is_within = |lowest, quarters| {
            self.usage_from(lowest).with(Usage::of_parcel(blocks), u64::saturating_add).is_within(self.limit, quarters)
        };
        match rank {
            Rank::Film | Rank::Popular => is_within(Rank::Film, 4),
            Rank::Metadata => is_within(Rank::Metadata, 2) && is_within(Rank::Opening, 3),
            _ => is_within(Rank::Opening, 3),
        }
    }

    fn open(&mut self, key: Key, len: u64, rank: Rank) -> Option<Key> {
        let alone = self.usage_from(rank).with(Usage::of_parcel(len), u64::saturating_add);
        if rank.is_kept() && !alone.is_within(self.limit, if rank == Rank::Metadata { 2 } else { 3 }) {
            return None;
        }
        for _ in 0..MAX_EVICTIONS {
            self.leaving
                .extract_if(.., |lot| Arc::strong_count(lot) == 1)
                .for_each(|lot| self.free.give((*lot).clone()));
            let victim = if rank.is_kept() && !self.has_share(rank, len) {
                self.ages[Rank::Opening as usize..rank as usize]
                    .iter()
                    .find_map(|age| age.values().next_back().copied())
            } else if let Some(gap) = self.free.find(0, len).filter(|_| self.has_share(Rank::Film, len)) {
                self.free.take(gap.start..gap.start + len);
                self.insert(key, gap.start..gap.start + len, rank, Bits::empty(len));
                return Some(key);
            } else {
                [Rank::Film, Rank::Popular].into_iter().find_map(|rank| self.oldest_unawaited(rank))
            };
            self.remove(victim?);
        }
        None
    }

    /// Those that it passes over count as used, so that the next search is short.
    fn oldest_unawaited(&mut self, rank: Rank) -> Option<Key> {
        for _ in 0..self.ages[rank as usize].len() {
            let key = *self.ages[rank as usize].values().next()?;
            if !self.is_awaited(key.0.ino, &(key.1..key.1 + self.parcels.get(&key)?.len())) {
                return Some(key);
            }
            self.shelve(key, rank);
        }
        None
    }

    fn insert(&mut self, key: Key, lot: Range<u64>, rank: Rank, filled: Bits) {
        self.enter(key, Parcel { lot: Arc::new(lot), rank, used: 0, filled, claimed: None, played_blocks: 0 });
    }

    fn enter(&mut self, key: Key, parcel: Parcel) {
        self.uses += 1;
        self.ages[parcel.rank as usize].insert(self.uses, key);
        let usage = &mut self.usage[parcel.rank as usize];
        *usage = usage.with(Usage::of_parcel(parcel.len()), u64::saturating_add);
        self.parcels.insert(key, Parcel { used: self.uses, ..parcel });
    }

    fn take(&mut self, key: Key) -> Option<Parcel> {
        let parcel = self.parcels.remove(&key)?;
        self.ages[parcel.rank as usize].remove(&parcel.used);
        let usage = &mut self.usage[parcel.rank as usize];
        *usage = usage.with(Usage::of_parcel(parcel.len()), u64::saturating_sub);
        Some(parcel)
    }

    /// Makes it the most recently used of `rank`.
    fn shelve(&mut self, key: Key, rank: Rank) {
        self.take(key).into_iter().for_each(|parcel| self.enter(key, Parcel { rank, ..parcel }));
    }
}

/// Emptying.
impl Index {
    fn remove(&mut self, key: Key) {
        match self.take(key).map(|parcel| Arc::try_unwrap(parcel.lot)) {
            Some(Ok(blocks)) => self.free.give(blocks),
            Some(Err(lot)) => self.leaving.push(lot),
            None => {}
        }
        self.changes += 1;
    }

    fn handle_change(&mut self, key: Key) {
        self.changes += 1;
        if self.parcels.get(&key).is_some_and(|parcel| parcel.filled.count() == 0 && parcel.claimed.is_none()) {
            self.remove(key);
        }
    }

    /// Forgets some blocks of one parcel.
    pub fn clear(&mut self, source: Source, blocks: Range<u64>) {
        let Some(key) = self.key_at(source, blocks.start) else { return };
        if let Some(parcel) = self.parcels.get_mut(&key) {
            let within = blocks.start - key.1..(blocks.end - key.1).min(parcel.len());
            parcel.claimed.iter_mut().for_each(|(claimed, _)| claimed.set(within.clone(), false));
            parcel.filled.set(within, false);
        }
        self.handle_change(key);
    }

    /// Drops those of a file's parcels that `is_stale` picks by their source and blocks.
    pub fn drop_of_file(&mut self, ino: Ino, is_stale: impl Fn(Source, Range<u64>) -> bool) {
        let stale =
            self.of_file(ino).filter(|&(&(source, first), parcel)| is_stale(source, first..first + parcel.len()));
        Vec::from_iter(stale.map(|(&key, _)| key)).into_iter().for_each(|key| self.remove(key));
    }

    /// Drops those that are being filled, and returns whether there were any.
    pub fn drop_unfinished(&mut self, ino: Ino) -> bool {
        let keys =
            Vec::from_iter(self.of_file(ino).filter(|(_, parcel)| parcel.claimed.is_some()).map(|(&key, _)| key));
        keys.iter().for_each(|&key| self.remove(key));
        !keys.is_empty()
    }

    pub fn drop_files(&mut self, inos: Range<Ino>) {
        let first_of = |ino| (Source { ino, generation: 0, base: 0 }, 0);
        let stale = self.parcels.range(first_of(inos.start)..first_of(inos.end.max(inos.start)));
        Vec::from_iter(stale.map(|(&key, _)| key)).into_iter().for_each(|key| self.remove(key));
    }
}

#[cfg(test)]
mod tests;
