//! What is known to be damaged, and what work is owed to keep every file's copies whole.
//!
//! Scrubbing, rebuilding, emptying a disk and spreading onto a new one are all the same job: a survey of every file. It is
//! recorded with its progress, so it resumes after a crash or a remount. Asking for another starts it again from the top.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use tactfs_layout::item::{Item, Key, Survey};
use tactfs_layout::range_map::RangeMap;
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{Ino, block_ceil};

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::state::{Condition, Event, State, until};

/// Bounds the memory of repairs that wait. One that is dropped is found again by the next read or scrub.
const MAX_FILES_TO_HEAL: usize = 10_000;

/// What a survey has found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Findings {
    pub bad_copies: u64,
    pub lost_metadata_pages: u64,
    /// The first reason why a file could not be dealt with.
    pub failure: Option<Error>,
}

#[derive(Default)]
pub(crate) struct Upkeep {
    pub survey: Option<Survey>,
    /// Counts the requests for a survey, so that one under way knows when to start again.
    pub requests: u64,
    /// When, and at what progress, the survey began or resumed.
    pub began: (f64, u64),
    /// Progress within the file being visited.
    pub visiting_blocks: u64,
    /// Of the survey under way, or else of the last.
    pub findings: Findings,
    /// A file stays here until its bad copies have been replaced.
    pub to_heal: BTreeMap<Ino, RangeMap<u64>>,
    pub damaged: BTreeSet<Ino>,
    /// An emptied disk is being released.
    pub is_retiring: bool,
}

impl Upkeep {
    pub fn load(&mut self, item: Item) {
        match item {
            Item::Survey(survey) => (self.survey, self.began) = (Some(survey), (0.0, survey.done_blocks)),
            Item::Damaged(ino) => _ = self.damaged.insert(ino),
            _ => {}
        }
    }

    pub fn note_bad_copy(&mut self, ino: Ino, range: Range<u64>) {
        if self.to_heal.len() < MAX_FILES_TO_HEAL {
            self.to_heal.entry(ino).or_default().insert(range.start, block_ceil(range.end) - range.start);
        }
    }
}

impl State {
    /// Returns whether that is news.
    pub fn set_damaged(&mut self, ino: Ino, is_damaged: bool) -> bool {
        let is_news = if is_damaged { self.upkeep.damaged.insert(ino) } else { self.upkeep.damaged.remove(&ino) };
        match (is_news, is_damaged) {
            (true, true) => self.ledger.batch.put(&Item::Damaged(ino)),
            (true, false) => self.ledger.batch.delete(Key::damaged(ino)),
            (false, _) => {}
        }
        is_news
    }

    pub fn is_upkeep_owed(&self) -> bool {
        let upkeep = &self.upkeep;
        upkeep.survey.is_some() || !upkeep.to_heal.is_empty() || upkeep.is_retiring || self.emptied_disk().is_some()
    }

    pub fn record_survey(&mut self, survey: Option<Survey>) {
        self.upkeep.survey = survey;
        match survey {
            Some(survey) => self.ledger.batch.put(&Item::Survey(survey)),
            None => self.ledger.batch.delete(Key::survey()),
        }
    }

    /// Starts a survey that also does whatever an unfinished one was to do.
    pub fn start_survey(&mut self, verify: bool, rebalance: bool) {
        let unfinished = self.upkeep.survey.unwrap_or_default();
        let (verify, rebalance) = (verify || unfinished.verify, rebalance || unfinished.rebalance);
        self.record_survey(Some(Survey { verify, rebalance, ..Survey::default() }));
        self.upkeep.requests += 1;
        (self.upkeep.began, self.upkeep.findings) = ((self.clock.now_s(), 0), Findings::default());
        self.waiters.wake(Event::Tick);
    }

    /// Starts the work that the disks call for as they were found at mounting.
    pub fn catch_up(&mut self, has_outdated_disk: bool) {
        let resumed = self.upkeep.survey;
        self.notice_failures();
        let present = || self.pool.disks().filter(|(disk, _)| !self.offline.contains(disk)).map(|(_, member)| member);
        let is_owed = present().any(|member| member.behind)
            || self.pool.disks().any(|(_, member)| member.standing == Standing::Draining);
        if has_outdated_disk || (is_owed && resumed.is_none()) {
            self.start_survey(has_outdated_disk, false);
        }
    }
}

impl Engine {
    /// Starts reading and checking every copy of everything. [`Engine::status`] shows how it goes.
    pub fn start_scrub(&self) -> Result<()> {
        let mut state = self.lock();
        state.check_writable()?;
        // One that is under way is joined, so that a scrub that was interrupted loses no progress.
        if !state.upkeep.survey.is_some_and(|survey| survey.verify) {
            state.start_survey(true, false);
        }
        Ok(())
    }

    pub(crate) async fn await_upkeep(&self) -> Result<()> {
        self.step(|state| {
            if matches!(state.condition, Condition::ReadOnly) {
                return Ok(());
            }
            state.admit_change()?;
            state.notice_failures();
            let is_done = !state.is_upkeep_owed();
            if !is_done {
                state.waiters.wake(Event::Tick);
            }
            until(is_done, Event::Settled)
        })
        .await
    }
}
