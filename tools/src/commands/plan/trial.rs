//! Trying a plan in the simulator, and adding disks until it passes.

use anyhow::{Result, bail};
use serde::Serialize;
use tactfs_layout::superblock::MAX_DISKS;
use tactfs_qos::admission::USUAL_VARIATION;
use tactfs_qos::lookahead::Lookahead;
use tactfs_sim::{Scenario, SmallLoad};

use super::sizing::Need;
use crate::disk_profile::random_read_s;
use crate::output::human;

/// Of [`Scenario::work`]: about a second. It is a count and not a time, so that answers can be repeated.
const SINGLE_WORK: f64 = 1.2e6;
/// For each trial of a search, which has at most twelve.
const STEP_WORK: f64 = 0.35e6;
/// With no goal for them, small reads keep up if 99% take at most this long, and the time of so many reads.
const KEEPING_UP_S: f64 = 0.5;
const KEEPING_UP_READS: f64 = 20.0;
const LEAST_ROUNDS: u64 = 30;
const MOST_ROUNDS: u64 = 3600;
/// More are never within the work, and even counting it would take long.
const MOST_VIEWERS: usize = 10_000;

#[derive(Serialize)]
pub struct Trial {
    pub seconds: u64,
    pub fragments: u64,
    pub glitches: u64,
    pub glitch_rate: f64,
    pub mean_s: Option<f64>,
    pub p99_s: Option<f64>,
    pub utilisation: f64,
}

enum Verdict {
    Passed(Trial),
    Failed,
    TooLarge,
}

pub struct Trials<'a> {
    pub need: &'a Need,
    pub memory_bytes: u64,
    pub lookahead: Lookahead,
    /// The goal for 99% of small reads.
    pub response_s: Option<f64>,
}

impl Trials<'_> {
    /// The fewest disks from `least` on that pass, and their trial unless it is too large to run.
    pub fn fewest_disks(&self, least: usize) -> Result<(usize, Option<Trial>)> {
        self.refuse_impossible_response()?;
        let (mut failed, mut passed) = (least - 1, None);
        let (mut disks, mut work) = (least, if self.response_s.is_some() { STEP_WORK } else { SINGLE_WORK });
        loop {
            let verdict = match self.need.is_met(disks, self.lookahead) {
                true => self.judge(self.scenario(disks, self.need.viewers.len()), work)?,
                false => Verdict::Failed,
            };
            match verdict {
                Verdict::Passed(trial) => passed = Some((disks, Some(trial))),
                Verdict::TooLarge if self.response_s.is_none() => passed = Some((disks, None)),
                Verdict::TooLarge => bail!(
                    "this audience is too large to simulate in a few seconds, so --response cannot be checked; plan for \
                     a part of it, or use `tactfs sim`"
                ),
                Verdict::Failed => failed = disks,
            }
            (disks, work) = match passed {
                Some(found) if found.0 == failed + 1 => return Ok(found),
                Some((more, _)) => (failed.midpoint(more), STEP_WORK),
                None if failed < MAX_DISKS => ((failed + (failed + 1 - least)).min(MAX_DISKS), STEP_WORK),
                None => bail!(
                    "the goal is impossible: in the simulator even {MAX_DISKS} disks, the most in one pool, miss it; allow \
                     a longer --response, or use a faster --disk"
                ),
            };
        }
    }

    fn refuse_impossible_response(&self) -> Result<()> {
        let Some(response_s) = self.response_s else { return Ok(()) };
        let mut idle = self.scenario(1, 0);
        (idle.small.arrivals, idle.rounds) = (tactfs_sim::Arrivals::Poisson { per_s: 0.01 }, 100_000);
        match tactfs_sim::run(&idle).ok().and_then(|outcome| outcome.p99_s).filter(|&p99_s| p99_s > response_s) {
            Some(p99_s) => bail!(
                "the goal is impossible: even an idle disk of this kind takes up to {} for 99% of small reads; allow a \
                 longer --response, or use a faster --disk",
                human::time(p99_s)
            ),
            None => Ok(()),
        }
    }

    fn scenario(&self, disks: usize, streams: usize) -> Scenario {
        let Need { model, viewers, small_per_s, small_bytes, .. } = self.need;
        Scenario {
            media: viewers.iter().take(streams.clamp(1, MOST_VIEWERS)).map(|title| title.media.clone()).collect(),
            small: SmallLoad::poisson(small_per_s / disks as f64, *small_bytes, USUAL_VARIATION * small_bytes),
            memory_bytes: self.memory_bytes,
            rounds: 1,
            ..Scenario::new(vec![model.clone(); disks], streams, viewers[0].media.clone())
        }
    }

    fn judge(&self, one_round: Scenario, work: f64) -> Result<Verdict> {
        let rounds =
            if one_round.streams > MOST_VIEWERS { 0 } else { MOST_ROUNDS.min((work / one_round.work()) as u64) };
        if rounds < LEAST_ROUNDS {
            return Ok(Verdict::TooLarge);
        }
        let outcome = match tactfs_sim::run(&Scenario { rounds, ..one_round }) {
            Err(error) if error.is_overload() => return Ok(Verdict::Failed),
            result => result?,
        };
        let keeping_up_s = KEEPING_UP_S + KEEPING_UP_READS * random_read_s(&self.need.model, self.need.small_bytes);
        let is_slow = outcome.p99_s.is_some_and(|p99_s| p99_s > self.response_s.unwrap_or(keeping_up_s));
        if is_slow || self.need.risk(outcome.glitch_rate(), 1) > self.need.goal.risk {
            return Ok(Verdict::Failed);
        }
        Ok(Verdict::Passed(Trial {
            seconds: rounds,
            fragments: outcome.fragments,
            glitches: outcome.glitches,
            glitch_rate: outcome.glitch_rate(),
            mean_s: outcome.mean_s,
            p99_s: outcome.p99_s,
            utilisation: outcome.utilisation,
        }))
    }
}
