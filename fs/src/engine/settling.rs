//! The tasks that settle changed files and delete orphans.

use tactfs_layout::units::Ino;
use tactfs_media::Scanner;

use super::shared::{Engine, change, operation};
use super::state::State;
use crate::error::{Error, Result};
use crate::maintenance::{BACKGROUND, Goal, Judgement, Planner, Purpose, Reclaiming, Scanning, Subject, lacks_copies};
use crate::step::{Event, Stop, until};

impl Engine {
    /// Returns once every file written before the call has its time map, its layout and its copies, durably.
    pub async fn wait_until_settled(&self) -> Result<()> {
        let hurried = self.step(|State { maintenance, inodes, ledger, .. }| {
            Ok(if ledger.is_read_only() { Vec::new() } else { maintenance.hurry_settling(inodes.marks_mut()) })
        });
        let mut unprotected = 0;
        for ino in hurried.await? {
            let is_unprotected = self.step(|state| {
                state.admit_upkeep()?;
                let State { maintenance, inodes, space, .. } = state;
                until(maintenance.wait_for(ino).is_none(), Event::Settled)?;
                Ok(inodes.marks().is_postponed(ino)
                    && lacks_copies(space.allocator(), inodes.file(inodes.pin_file(ino)?)))
            });
            unprotected += u64::from(is_unprotected.await?);
        }
        self.await_upkeep().await?;
        self.sync().await?;
        self.await_stocking().await?;
        if unprotected > 0 {
            return Err(Error::Declined(format!(
                "the second copy of {unprotected} of the files could not be made; free space on two disks, and wait again"
            )));
        }
        Ok(())
    }

    pub(super) async fn run_settler(self) {
        let due =
            |state: &mut State| state.admit_upkeep().and_then(|()| state.maintenance.due_for_settling(&state.inodes));
        while let Ok(files) = self.step(due).await {
            for ino in files {
                let wait = self.lock().maintenance.wait_for(ino);
                let outcome = self.settle(ino).await;
                let State { maintenance, inodes, ledger, .. } = &mut *self.lock();
                match outcome {
                    Ok(()) | Err(Error::Closed) => {}
                    Err(Error::Stale) if inodes.peek(ino).is_some() => {}
                    // The mark has outlived its file.
                    Err(Error::Stale) => inodes.marks_mut().mark_settled(ledger, ino),
                    Err(error) => {
                        if inodes.marks_mut().postpone(ino) {
                            self.0.failures.warning(ino, error, "it keeps its layout until it is changed or remounted");
                        }
                    }
                }
                maintenance.handle_settling_ended(ino, wait);
            }
        }
    }

    async fn settle(&self, ino: Ino) -> Result<()> {
        let subject = self.step(|state| Subject::of(&state.inodes, ino)).await?;
        if !self.conclude_scan(subject, None).await? {
            self.conclude_scan(subject, Some(self.scan(subject).await?)).await?;
        }
        // A file that there is no room to cut anew may still have room for its copies.
        let recut = self.recut(ino, subject).await;
        if matches!(recut, Ok(()) | Err(Error::NoSpace)) {
            self.move_now(Planner::new(Goal::PROTECT), ino, std::slice::from_ref(&(0..u64::MAX))).await?;
        }
        recut?;
        self.gather_map(ino).await?;
        let mark = |state: &mut State, _| state.inodes.marks_mut().mark_settled(&mut state.ledger, ino);
        self.step(change(|state| subject.pin(&state.inodes), mark)).await
    }

    async fn conclude_scan(&self, subject: Subject, scanner: Option<Box<Scanner>>) -> Result<bool> {
        self.step(change(
            |state| subject.pin(&state.inodes),
            |state, file| state.writing().1.edit(file).conclude_scan(scanner),
        ))
        .await
    }

    async fn scan(&self, subject: Subject) -> Result<Box<Scanner>> {
        let mut scanning = Scanning::new(subject);
        while let Some(range) = scanning.next_range() {
            let gathered = self.step(|state| {
                state.admit_upkeep()?;
                let file = subject.pin(&state.inodes)?;
                let ahead = scanning.ahead_of(&range, self.0.budget.total_bytes);
                state.reads.prefetch(&state.members, state.inodes.file(file), ahead, BACKGROUND);
                state.writing().1.gather(file, range.clone(), BACKGROUND)
            });
            scanning.feed(&range, gathered.await?.whole()?);
        }
        Ok(scanning.finish())
    }

    /// Writes anew the parts of a file that are not where they belong.
    async fn recut(&self, ino: Ino, subject: Subject) -> Result<()> {
        self.regroup(ino, Purpose::Settle(subject)).await?;
        let mut judgement = Judgement::new(subject);
        let mut judge = |state: &mut State| {
            state.admit_upkeep()?;
            judgement.advance(&state.inodes, state.space.allocator())
        };
        loop {
            if let Some(ranges) = self.step(&mut judge).await? {
                return self.rewrite(ino, ranges, Purpose::Settle(subject)).await;
            }
        }
    }

    pub(super) async fn run_reclaimer(self) {
        let next = |state: &mut State| {
            state.ledger.check_writable()?;
            state.inodes.marks().deletable().first().copied().ok_or(Stop::Wait(Event::Orphans))
        };
        while let Ok(ino) = self.step(next).await {
            let is_gone = self.step(operation(
                |state| {
                    state.yield_to_recorders()?;
                    let State { write_back, inodes, space, ledger, .. } = state;
                    space.admit_deletion(ledger)?;
                    Reclaiming::prepare(inodes, space, ledger, write_back.jobs(), ino)
                },
                |state, reclaiming| reclaiming.apply(&mut state.writing().1),
            ));
            let is_gone = is_gone.await;
            if let Err(error) = &is_gone {
                self.0.failures.warning(ino, error, "it has been unlinked, and is left for the next mount to delete");
            }
            if is_gone != Ok(false) {
                self.lock().inodes.marks_mut().set_deletable(ino, false);
            }
        }
    }
}
