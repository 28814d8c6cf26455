//! The thread that does the upkeep: it heals bad copies, surveys the metadata and the files, and retires emptied disks.

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use crossbeam::channel;
use pollster::block_on;
use tactfs_layout::extent::Extent;
use tactfs_layout::item::{Item, Key, Survey};
use tactfs_layout::range_map::Span;
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{BLOCK, DiskId, Ino, MIB};

use crate::disks::METADATA_CLASS;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fetch::pieces;
use crate::recut::Purpose;
use crate::settle::BACKGROUND;
use crate::state::{Event, State, Step, Stop};

const PAGES_PER_PASS: usize = 2048;
const ITEMS_PER_SCAN: usize = 2048;
const VERIFY_BYTES: u64 = 16 * MIB;

enum Task {
    Heal(Ino, Vec<Range<u64>>),
    Retire(DiskId),
    Survey(u64, Survey),
}

/// What of a survey is not worth recording.
#[derive(Default)]
struct Cursor {
    request: Option<u64>,
    next_page: Option<usize>,
    files: VecDeque<Ino>,
    /// Where the next scan for files starts.
    next_ino: Option<Ino>,
}

impl State {
    fn next_task(&mut self) -> Step<Task> {
        self.admit_change()?;
        if let Some((&ino, ranges)) = self.upkeep.to_heal.first_key_value() {
            return Ok(Task::Heal(ino, ranges.iter().map(|(range, _)| range).collect()));
        }
        let survey = self.upkeep.survey.map(|survey| Task::Survey(self.upkeep.requests, survey));
        self.emptied_disk().map(Task::Retire).or(survey).ok_or(Stop::Wait(Event::Tick))
    }

    /// Pieces of the file's extents from `offset` on, about [`VERIFY_BYTES`] of them.
    fn pieces_from(&mut self, ino: Ino, offset: u64) -> Step<Vec<(u64, Extent)>> {
        self.admit_change()?;
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (whole, extent) in self.nodes.file(ino)?.1.extents.overlapping(offset..u64::MAX) {
            if bytes >= VERIFY_BYTES {
                break;
            }
            found.extend(pieces(extent, 0..extent.span()).map(|piece| (whole.start + piece.start, extent.part(piece))));
            bytes += extent.span();
        }
        Ok(found)
    }
}

impl Engine {
    pub(crate) fn run_upkeep(&self) {
        METADATA_CLASS.set(BACKGROUND);
        let mut cursor = Cursor::default();
        while let Ok(task) = block_on(self.step(State::next_task)) {
            let outcome = match task {
                Task::Heal(ino, ranges) => self.heal(ino, &ranges),
                Task::Retire(disk) => self.retire(disk),
                Task::Survey(request, survey) => self.advance(&mut cursor, request, survey),
            };
            let mut state = self.lock();
            // A file may be deleted at any moment, and needs no upkeep then.
            if let Some(error) = outcome.err().filter(|error| !matches!(error, Error::Stale | Error::Closed)) {
                tracing::warn!("some upkeep was left undone: {error}");
                state.upkeep.findings.failure.get_or_insert(error);
            }
            state.waiters.wake(Event::Settled);
        }
    }

    fn heal(&self, ino: Ino, ranges: &[Range<u64>]) -> Result<()> {
        let moved = block_on(self.move_data(ino, ranges.to_vec(), Purpose::Heal));
        let mut state = self.lock();
        if let Some(mut pending) = state.upkeep.to_heal.remove(&ino) {
            ranges.iter().for_each(|range| pending.remove(range.clone()));
            state.upkeep.to_heal.extend((!pending.is_empty()).then_some((ino, pending)));
        }
        // The new blocks lie apart from the rest of their fragment.
        if moved.is_ok() && state.nodes.peek_content(ino).is_some_and(|content| !content.timing.stored.is_empty()) {
            state.unsettle(ino);
        }
        moved
    }

    /// Does the next small part of a survey.
    fn advance(&self, cursor: &mut Cursor, request: u64, survey: Survey) -> Result<()> {
        if cursor.request != Some(request) {
            let next_ino = Some(Ino(survey.next_ino).max(Ino::ROOT));
            *cursor = Cursor { request: Some(request), next_page: Some(0), files: VecDeque::new(), next_ino };
            // Files are found in the store, and whatever is written from now on is placed rightly.
            block_on(self.sync())
        } else if let Some(first) = cursor.next_page {
            self.tend_metadata(cursor, first)
        } else if let Some(ino) = cursor.files.pop_front() {
            let visited = self.visit(ino, survey);
            let mut state = self.lock();
            let blocks = state.nodes.peek(ino).map_or(0, |node| node.inode.blocks) * state.copies_of(ino);
            state.upkeep.visiting_blocks = 0;
            if state.upkeep.requests == request && visited != Err(Error::Closed) {
                state.record_survey(Some(Survey {
                    next_ino: ino.0 + 1,
                    done_blocks: survey.done_blocks + blocks,
                    ..survey
                }));
            }
            visited
        } else if let Some(first) = cursor.next_ino.take() {
            self.find_files(cursor, first)
        } else {
            self.finish_survey(request)
        }
    }

    fn tend_metadata(&self, cursor: &mut Cursor, first: usize) -> Result<()> {
        let state = self.lock();
        let (pool, offline, mirrors) = (state.pool.clone(), state.offline.clone(), state.allocator.mirrors().len());
        let preferred = state.allocator.preferred_mirrors();
        drop(state);
        let is_sound = |disk: &&DiskId| {
            !offline.contains(disk)
                && pool.members.get(disk.index()).is_some_and(|member| member.standing == Standing::Active)
        };
        let is_leaving =
            |disk: &DiskId| pool.members.get(disk.index()).is_some_and(|member| member.standing != Standing::Active);
        let misplaced = |disks: &[DiskId]| {
            disks.iter().filter(is_sound).count() < mirrors
                || preferred.iter().any(|mirror| !disks.contains(mirror))
                || disks.iter().any(is_leaving)
        };
        let tally = self.0.store.tend_pages(first, PAGES_PER_PASS, &misplaced);
        cursor.next_page = tally.next;
        let mut state = self.lock();
        state.upkeep.findings.bad_copies += tally.bad_copies;
        state.upkeep.findings.lost_metadata_pages += tally.lost;
        state.commit_soon();
        drop(state);
        if self.0.store.has_pages_to_rewrite() || tally.next.is_none() { block_on(self.commit()) } else { Ok(()) }
    }

    fn find_files(&self, cursor: &mut Cursor, first: Ino) -> Result<()> {
        let (mut items, mut latest) = (0, first);
        let scan = self.0.store.scan(Key::of_inodes_from(first), |item| {
            items += 1;
            if let Item::Inode(ino, inode) = item {
                latest = ino;
                cursor.files.extend((inode.is_file() && inode.blocks > 0).then_some(ino));
            }
            if items < ITEMS_PER_SCAN { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        // After a lost page, the scan goes on from each following inode until one can be reached.
        let has_more = (items == ITEMS_PER_SCAN || scan.is_err()) && latest < self.lock().ledger.counters.next_ino;
        cursor.next_ino = has_more.then_some(Ino(latest.0 + 1));
        Ok(scan?)
    }

    fn visit(&self, ino: Ino, survey: Survey) -> Result<()> {
        let was_damaged = self.lock().upkeep.damaged.contains(&ino);
        let (mut offset, mut is_damaged) = (0, false);
        loop {
            let pieces = block_on(self.step(|state| state.pieces_from(ino, offset)))?;
            let Some(end) = pieces.last().map(|(at, extent)| at + extent.span()) else { break };
            let suspects = self.suspects(ino, &pieces, survey.verify || was_damaged);
            // Reading them in the ordinary way tells what is lost from what has a good copy or has just been replaced.
            for range in suspects {
                self.lock().invalidate(ino, range.clone());
                let read = self.step(|state| state.gather_readable(ino, range.clone(), BACKGROUND));
                is_damaged |= block_on(read)?.1.is_some();
            }
            offset = end;
        }
        block_on(self.step(|state| {
            state.nodes.file(ino)?;
            Ok(state.set_damaged(ino, is_damaged))
        }))?;
        block_on(self.recut(ino, if survey.rebalance { Purpose::Rebalance } else { Purpose::Protect }))
    }

    /// The pieces that have no copy on a working disk or, with `verify`, that have a bad one.
    fn suspects(&self, ino: Ino, pieces: &[(u64, Extent)], verify: bool) -> Vec<Range<u64>> {
        let (disks, (done, results), mut suspects) = (self.lock().disks.clone(), channel::unbounded(), Vec::new());
        for (index, (at, extent)) in pieces.iter().enumerate() {
            let online: Vec<_> = extent.stored().filter(|run| disks.get(run.start.disk).is_online()).collect();
            suspects.extend(online.is_empty().then(|| *at..at + extent.span()));
            for run in online.into_iter().filter(|_| verify) {
                let done = done.clone();
                disks
                    .get(run.start.disk)
                    .read(run, BACKGROUND, false, move |result| drop(done.send((index, run, result))));
            }
        }
        drop(done);
        for (index, run, result) in results {
            let (at, extent) = &pieces[index];
            let whole = *at..at + extent.span();
            let damage =
                result.as_ref().map_or_else(|_| Vec::from_iter(Some(0..extent.span())), |stored| extent.damage(stored));
            let mut state = self.lock();
            state.upkeep.visiting_blocks += extent.span().div_ceil(BLOCK);
            let current = state.nodes.peek_content(ino).and_then(|content| content.extents.parts(whole.clone()).next());
            if damage.is_empty() || !disks.get(run.start.disk).is_online() {
                suspects.extend((!damage.is_empty()).then_some(whole));
                continue;
            }
            if current.is_some_and(|(_, current)| current == *extent) {
                state.upkeep.findings.bad_copies += 1;
                disks.get(run.start.disk).counters.errors.fetch_add(result.is_ok().into(), Ordering::Relaxed);
            }
            damage.into_iter().for_each(|range| state.upkeep.note_bad_copy(ino, at + range.start..at + range.end));
            suspects.push(whole);
        }
        suspects
    }

    fn finish_survey(&self, request: u64) -> Result<()> {
        block_on(self.sync())?;
        let state = self.lock();
        let is_complete = state.upkeep.requests == request && state.upkeep.findings.failure.is_none();
        let has_caught_up = state.pool.disks().any(|(disk, member)| member.behind && !state.offline.contains(&disk));
        drop(state);
        if is_complete && has_caught_up {
            // The stamp marks again those that are offline.
            self.change_members(|superblocks| {
                superblocks.pool.members.iter_mut().for_each(|member| member.behind = false);
                Ok(())
            })?;
        }
        let mut state = self.lock();
        if state.upkeep.requests == request {
            state.record_survey(None);
        }
        Ok(())
    }
}
