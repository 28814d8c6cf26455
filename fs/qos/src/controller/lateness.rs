//! The waits that viewers and recorders have seen, and why.

use std::collections::VecDeque;

use crate::margin::Stall;

/// The controller is ticked ten times a second, so a longer silence means that the daemon did not run.
const HELD_UP_S: f64 = 0.3;
/// The requests that gathered meanwhile arrive within this time.
const BACKLOG_S: f64 = 0.3;
/// The daemon is behind while requests wait this long for their turn, with no longer gaps than this between them.
const CROWDED_S: f64 = 0.005;
const CROWDED_GAP_S: f64 = 0.05;
const RECENT_DELAYS: usize = 16;
/// Stalls of a stream with less between them are shown as one.
const SPELL_S: f64 = 2.0;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Cause {
    /// It was stopped, or got too little of the processor.
    Daemon,
    /// One did not answer, or was far slower than it should be.
    Disk,
    /// The stream had been refused, or turned out.
    Unreserved,
    /// The first second after a start or a seek came slowly.
    Start,
    /// The disks were too busy.
    Load,
    /// A start or a seek had to wait for disks to spin up.
    Waking,
}

impl Cause {
    pub const ALL: [Self; 6] = [Self::Daemon, Self::Disk, Self::Unreserved, Self::Start, Self::Load, Self::Waking];

    pub fn name(self) -> &'static str {
        match self {
            Self::Daemon => "daemon",
            Self::Disk => "disk",
            Self::Unreserved => "unreserved",
            Self::Start => "start",
            Self::Load => "load",
            Self::Waking => "waking",
        }
    }
}

/// A spell in which one stream stalled.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub file: u64,
    pub cause: Cause,
    /// The one to blame.
    pub disk: Option<usize>,
    pub ended_s: f64,
    pub stall: Stall,
}

#[derive(Default)]
pub struct Lateness {
    /// In the order of [`Cause::ALL`].
    totals: [Stall; 6],
    /// Of streams that had been admitted.
    glitches: u64,
    /// The latest is last.
    recent: VecDeque<Delay>,
    /// When the controller was last called.
    heard_s: Option<f64>,
    /// The last time from and until which it was not.
    held_up_s: Option<(f64, f64)>,
    /// The same for requests that had to wait their turn.
    crowded_s: Option<(f64, f64)>,
}

impl Lateness {
    /// For every call that the controller handles.
    pub(super) fn handle_call(&mut self, now_s: f64) {
        if let Some(heard_s) = self.heard_s.replace(now_s).filter(|heard_s| now_s > heard_s + HELD_UP_S) {
            self.held_up_s = Some((heard_s, now_s));
        }
    }

    /// While requests wait in the daemon, more wait in the kernel, where they cannot be seen.
    pub(super) fn handle_arrival(&mut self, now_s: f64, arrived_s: f64) {
        if now_s > arrived_s + CROWDED_S {
            let spell = self.crowded_s.filter(|&(_, until_s)| arrived_s <= until_s + CROWDED_GAP_S);
            self.crowded_s = Some((spell.map_or(arrived_s, |(since_s, _)| since_s), now_s));
        }
    }

    pub(super) fn has_just_woken(&self, now_s: f64) -> bool {
        self.held_up_s.is_some_and(|(_, until_s)| now_s <= until_s + BACKLOG_S)
    }

    /// If the daemon has just been held up, since when a request that arrives now may have been waiting.
    pub(super) fn unheard_since_s(&self, now_s: f64) -> Option<f64> {
        let is_felt = |&(since_s, until_s): &(f64, f64)| until_s > since_s + HELD_UP_S && now_s <= until_s + BACKLOG_S;
        [self.held_up_s, self.crowded_s]
            .into_iter()
            .flatten()
            .filter(is_felt)
            .map(|(since_s, _)| since_s)
            .reduce(f64::min)
    }

    pub(super) fn record(&mut self, delay: Delay, is_glitch: bool) {
        let add = |total: &mut Stall, stall: Stall| {
            (total.count, total.seconds) = (total.count + stall.count, total.seconds + stall.seconds);
        };
        add(&mut self.totals[delay.cause as usize], delay.stall);
        self.glitches += if is_glitch { delay.stall.count } else { 0 };
        let began_s = delay.ended_s - delay.stall.seconds;
        let same = self.recent.iter().position(|other| {
            (other.file, other.cause) == (delay.file, delay.cause) && began_s <= other.ended_s + SPELL_S
        });
        let mut stall = same.and_then(|index| self.recent.remove(index)).map(|same| same.stall).unwrap_or_default();
        add(&mut stall, delay.stall);
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_DELAYS - 1));
        self.recent.push_back(Delay { stall, ..delay });
    }

    /// The disk that was blamed for the latest delay in a file.
    pub(super) fn last_blamed(&self, file: u64) -> Option<usize> {
        self.recent().find(|delay| delay.file == file)?.disk
    }

    pub(super) fn has_just_stalled(&self, now_s: f64, cause: Cause) -> bool {
        self.recent.iter().any(|delay| delay.cause == cause && now_s < delay.ended_s + SPELL_S / 2.0)
    }

    pub fn glitches(&self) -> u64 {
        self.glitches
    }

    pub fn totals(&self) -> impl Iterator<Item = (Cause, Stall)> {
        Cause::ALL.into_iter().zip(self.totals)
    }

    /// The latest first.
    pub fn recent(&self) -> impl Iterator<Item = &Delay> {
        self.recent.iter().rev()
    }
}
