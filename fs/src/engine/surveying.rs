//! The thread that does the upkeep: it heals bad copies, surveys the metadata and the files, and retires emptied disks.

use std::ops::Range;

use pollster::block_on;
use tactfs_layout::item::Survey;
use tactfs_layout::units::Ino;

use super::shared::{Engine, operation};
use super::state::State;
use crate::error::{Error, Result};
use crate::inodes::File;
use crate::maintenance::{BACKGROUND, Cursor, PageRules, Purpose, Stage, SurveyRequest, Task, Verification};
use crate::step::{Event, until};
use crate::volume::METADATA_CLASS;

impl Engine {
    /// Starts reading and checking every copy of everything. [`Engine::status`] shows how it goes.
    pub fn start_scrub(&self) -> Result<()> {
        let State { maintenance, ledger, .. } = &mut *self.lock();
        ledger.check_writable()?;
        // One that is under way is joined, so that a scrub that was interrupted loses no progress.
        if !maintenance.survey().is_some_and(|survey| survey.verify) {
            maintenance.start_survey(ledger, true, false);
        }
        Ok(())
    }

    pub(super) async fn await_upkeep(&self) -> Result<()> {
        self.step(|state| {
            if state.ledger.is_read_only() {
                return Ok(());
            }
            state.admit_change()?;
            state.notice_failures();
            let is_owed = state.maintenance.is_upkeep_owed(state.roster());
            if is_owed {
                self.0.waiters.wake(Event::Tick);
            }
            until(!is_owed, Event::Settled)
        })
        .await
    }

    pub(super) fn run_upkeep(&self) {
        METADATA_CLASS.set(BACKGROUND);
        let next = |state: &mut State| state.admit_change().and_then(|()| state.maintenance.next_task(state.roster()));
        let mut cursor = Cursor::default();
        while let Ok(task) = block_on(self.step(next)) {
            // What is about no one file is logged as the root's.
            let (ino, outcome) = match task {
                Task::Heal(ino, ranges) => (ino, self.heal(ino, &ranges)),
                Task::Keep(disk) => (Ino::ROOT, self.keep_indispensable(disk)),
                Task::Retire(disk) => (Ino::ROOT, self.retire(disk)),
                Task::Survey(request, survey) => match cursor.advance(request, survey) {
                    // Files are found in the store, and whatever is written from now on is placed rightly.
                    Stage::Begin => (Ino::ROOT, block_on(self.sync())),
                    Stage::Pages(first) => (Ino::ROOT, self.tend_metadata(&mut cursor, first)),
                    Stage::Visit(ino) => (ino, self.visit(ino, request, survey)),
                    Stage::FindFiles(first) => {
                        let end = self.lock().ledger.next_ino();
                        (Ino::ROOT, cursor.find_files(&self.0.store, first, end))
                    }
                    Stage::End => (Ino::ROOT, self.finish_survey(request)),
                },
            };
            // A file may be deleted at any moment, and needs no upkeep then.
            let failure = outcome.err().filter(|error| !matches!(error, Error::Stale | Error::Closed));
            if let Some(error) = &failure {
                self.0.failures.warning(ino, error, "some upkeep was left undone; `tactfs status DIR` says what to do");
            }
            self.lock().maintenance.handle_task_ended(failure);
        }
    }

    fn heal(&self, ino: Ino, ranges: &[Range<u64>]) -> Result<()> {
        let moved = block_on(self.move_data(ino, ranges.to_vec(), Purpose::Heal));
        let State { maintenance, inodes, ledger, .. } = &mut *self.lock();
        maintenance.handle_healed(ino, ranges);
        // The new blocks lie apart from the rest of their fragment.
        if moved.is_ok() && inodes.peek_file(ino).is_some_and(File::is_timed) {
            inodes.marks_mut().unsettle(ledger, ino);
        }
        moved
    }

    fn tend_metadata(&self, cursor: &mut Cursor, first: usize) -> Result<()> {
        let state = self.lock();
        let rules = PageRules::new(&state.members, state.space.allocator());
        drop(state);
        let tally = cursor.tend_pages(&self.0.store, first, &rules);
        let mut state = self.lock();
        state.maintenance.handle_pages_tended(&tally);
        state.ledger.commit_soon();
        drop(state);
        if self.0.store.has_pages_to_rewrite() || tally.next.is_none() { block_on(self.commit()) } else { Ok(()) }
    }

    fn visit(&self, ino: Ino, request: SurveyRequest, survey: Survey) -> Result<()> {
        let purpose = if survey.rebalance { Purpose::Rebalance } else { Purpose::Protect };
        let visited = self.examine(ino, survey.verify).and_then(|()| block_on(self.recut(ino, purpose)));
        let State { maintenance, inodes, ledger, .. } = &mut *self.lock();
        if visited != Err(Error::Closed) {
            let blocks =
                inodes.peek(ino).map_or(0, |node| node.inode().blocks * node.inode().copies(inodes.usual_copies()));
            maintenance.handle_visited(ledger, request, ino, blocks);
        }
        visited
    }

    /// Finds out whether a file is damaged: by where its copies are or, with `verify`, by reading them all.
    fn examine(&self, ino: Ino, verify: bool) -> Result<()> {
        let state = self.lock();
        let (verify, disks) = (verify || state.inodes.marks().damaged().contains(&ino), state.members.disks());
        drop(state);
        let (mut offset, mut is_damaged) = (0, false);
        loop {
            let stretch = block_on(self.step(|state| {
                state.admit_change()?;
                Ok(Verification::new(state.inodes.file(state.inodes.pin_file(ino)?), offset))
            }))?;
            let Some(end) = stretch.end() else { break };
            let mut suspects = stretch.unreachable(&disks);
            for checked in verify.then(|| stretch.read(&disks)).into_iter().flatten() {
                let State { maintenance, inodes, members, .. } = &mut *self.lock();
                suspects.extend(checked.record(maintenance, inodes, members, &self.0.failures));
            }
            for range in suspects {
                is_damaged |= self.is_lost(ino, range)?;
            }
            offset = end;
        }
        let mark = |state: &mut State, _| state.inodes.marks_mut().set_damaged(&mut state.ledger, ino, is_damaged);
        block_on(self.step(operation(|state| state.inodes.pin_file(ino), mark)))
    }

    /// Reading in the ordinary way tells what is lost from what has a good copy or has just been replaced.
    fn is_lost(&self, ino: Ino, range: Range<u64>) -> Result<bool> {
        let mut state = self.lock();
        let State { reads, members, .. } = &mut *state;
        reads.invalidate(members, ino, range.clone());
        drop(state);
        let gathered = block_on(self.step(|state| {
            let file = state.inodes.pin_file(ino)?;
            state.writing().1.gather(file, range.clone(), BACKGROUND)
        }));
        Ok(gathered?.failure.is_some())
    }

    fn finish_survey(&self, request: SurveyRequest) -> Result<()> {
        block_on(self.sync())?;
        let state = self.lock();
        let has_caught_up = state.maintenance.is_complete(request)
            && state.members.pool().disks().any(|(disk, member)| member.behind && !state.members.is_offline(disk));
        drop(state);
        if has_caught_up {
            // The stamp marks again those that are offline.
            self.change_members(|superblocks| {
                superblocks.pool.members.iter_mut().for_each(|member| member.behind = false);
                Ok(())
            })?;
        }
        let State { maintenance, ledger, .. } = &mut *self.lock();
        maintenance.end_survey(ledger, request);
        Ok(())
    }
}
