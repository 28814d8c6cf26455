//! Gathers failures for the log: each once, and never a flood.
//!
//! A room knows a file only by its number, and finding its path may wait for a disk. So rooms record failures here, and
//! the engine writes the lines.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tactfs_layout::units::Ino;
use tracing::{Level, Span};

use crate::clock::Clock;

/// A failure that goes on is logged again after this long.
const PERIOD_S: f64 = 60.0;
const LINES_PER_PERIOD: usize = 60;

pub(crate) struct Failure {
    pub level: Level,
    pub file: Ino,
    /// With the disk, if one is to blame. Failures of one file with one cause count as the same.
    pub cause: String,
    /// What came of it, and what to do.
    pub outcome: String,
}

#[derive(Default)]
struct Period {
    began_s: f64,
    logged: HashMap<(Ino, String), Level>,
    left_out: u64,
}

#[derive(Default)]
struct Inner {
    period: Period,
    /// Each with the request in which it was met.
    unwritten: VecDeque<(Failure, Span)>,
}

impl Inner {
    fn record(&mut self, now_s: f64, failure: Failure) {
        let Period { began_s, logged, left_out } = &mut self.period;
        if logged.is_empty() {
            *began_s = now_s;
        }
        let key = (failure.file, failure.cause.clone());
        // The more severe a level, the less it is.
        if logged.get(&key).is_some_and(|level| *level <= failure.level) {
            return;
        }
        // Warnings get only half of the lines, so that they cannot crowd out a loss.
        let limit = if failure.level == Level::ERROR { LINES_PER_PERIOD } else { LINES_PER_PERIOD / 2 };
        if logged.len().max(self.unwritten.len()) < limit {
            logged.insert(key, failure.level);
            self.unwritten.push_back((failure, Span::current()));
        } else {
            *left_out += 1;
        }
    }

    fn end_period_if_due(&mut self, now_s: f64) -> u64 {
        if now_s < self.period.began_s + PERIOD_S { 0 } else { std::mem::take(&mut self.period).left_out }
    }
}

#[derive(Clone)]
pub(crate) struct FailureLog {
    inner: Arc<Mutex<Inner>>,
    clock: Clock,
}

impl FailureLog {
    pub fn new(clock: Clock) -> Self {
        Self { inner: Arc::default(), clock }
    }

    /// For a failure that a program sees, or that has cost data.
    pub fn error(&self, file: Ino, cause: impl ToString, outcome: impl Into<String>) {
        self.record(Failure { level: Level::ERROR, file, cause: cause.to_string(), outcome: outcome.into() });
    }

    /// For one that has been made up for, or can be later.
    pub fn warning(&self, file: Ino, cause: impl ToString, outcome: impl Into<String>) {
        self.record(Failure { level: Level::WARN, file, cause: cause.to_string(), outcome: outcome.into() });
    }

    fn record(&self, failure: Failure) {
        self.inner.lock().record(self.clock.now_s(), failure);
    }

    pub fn take_next(&self) -> Option<(Failure, Span)> {
        self.inner.lock().unwritten.pop_front()
    }

    /// To be called often. Returns how many failures were left out, if a period has just ended.
    pub fn end_period_if_due(&self) -> u64 {
        self.inner.lock().end_period_if_due(self.clock.now_s())
    }

    pub fn end_period(&self) -> u64 {
        self.inner.lock().end_period_if_due(f64::INFINITY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it gets a line.
    fn record(log: &mut Inner, now_s: f64, level: Level, file: u64, cause: &str) -> bool {
        log.record(now_s, Failure { level, file: Ino(file), cause: cause.into(), outcome: String::new() });
        log.unwritten.pop_front().is_some()
    }

    #[test]
    fn a_failure_is_logged_once_a_period_unless_it_gets_worse() {
        let mut log = Inner::default();
        let lines =
            [(Level::WARN, "a"), (Level::WARN, "a"), (Level::WARN, "b"), (Level::ERROR, "a"), (Level::WARN, "a")]
                .map(|(level, cause)| record(&mut log, 100.0, level, 1, cause));
        assert_eq!(lines, [true, false, true, true, false]);
        assert_eq!((log.end_period_if_due(159.0), record(&mut log, 159.0, Level::ERROR, 1, "a")), (0, false));
        assert_eq!((log.end_period_if_due(160.0), record(&mut log, 160.0, Level::ERROR, 1, "a")), (0, true));
    }

    #[test]
    fn a_flood_is_counted_and_warnings_leave_room_for_errors() {
        let mut log = Inner::default();
        let warnings = (0..1000).filter(|&file| record(&mut log, 0.0, Level::WARN, file, "a")).count();
        let errors = (0..1000).filter(|&file| record(&mut log, 0.0, Level::ERROR, file, "b")).count();
        assert_eq!((warnings, errors, log.end_period_if_due(60.0)), (30, 30, 1940));
    }
}
