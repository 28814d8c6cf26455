//! When to commit if nobody asks.
//!
//! `sync` does not always reach a daemon, so what a program has finished with is committed soon. The rest can wait.

const INTERVAL_S: f64 = 5.0;
/// While programs go on finishing things, the first waits this long for the others.
const BUSY_S: f64 = 1.0;
/// Keeps a trickle of small files from taking much of the disks' time.
const LEAST_GAP_S: f64 = 0.5;

#[derive(Default)]
pub(super) struct Timer {
    /// Since when the open batch has had changes.
    opened_s: f64,
    sealed_s: f64,
    /// Something has been finished since the last tick.
    is_hastened: bool,
    first_hastened_s: Option<f64>,
}

impl Timer {
    pub fn hasten(&mut self) {
        self.is_hastened = true;
    }

    pub fn handle_sealed(&mut self, now_s: f64) {
        *self = Self { opened_s: now_s, sealed_s: now_s, ..Self::default() };
    }

    /// Ten times a second. Returns whether a commit is due.
    pub fn handle_tick(&mut self, now_s: f64, has_changes: bool) -> bool {
        let is_busy = std::mem::take(&mut self.is_hastened);
        if !has_changes {
            (self.opened_s, self.first_hastened_s) = (now_s, None);
            return false;
        }
        self.first_hastened_s = self.first_hastened_s.or(is_busy.then_some(now_s));
        let is_ripe = self.first_hastened_s.is_some_and(|first_s| !is_busy || now_s >= first_s + BUSY_S);
        (is_ripe && now_s >= self.sealed_s + LEAST_GAP_S) || now_s >= self.opened_s + INTERVAL_S
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks at which commits are made, if the pool changes all the time and something is finished at some.
    fn commits(ticks: u32, finishes: impl Fn(u32) -> bool) -> Vec<u32> {
        let mut timer = Timer::default();
        let commits = |&tick: &u32| {
            let now_s = f64::from(tick) / 8.0;
            finishes(tick).then(|| timer.hasten());
            timer.handle_tick(now_s, true).then(|| timer.handle_sealed(now_s)).is_some()
        };
        (1..=ticks).filter(commits).collect()
    }

    #[test]
    fn what_is_finished_is_committed_at_the_first_lull_or_within_a_second_but_not_too_often() {
        assert_eq!(commits(80, |_| false), [40, 80]);
        assert_eq!(commits(60, |tick| (10..13).contains(&tick)), [13, 53]);
        assert_eq!(commits(30, |_| true), [9, 18, 27]);
        assert_eq!(commits(16, |tick| tick % 2 == 1), [4, 8, 12, 16]);
    }
}
