//! The time that all threads of a run share, and their signal to stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::interrupt;

pub struct Clock {
    start: Instant,
    pub length_s: f64,
    abandoned: AtomicBool,
}

impl Clock {
    pub fn start(seconds: u32) -> Self {
        Self { start: Instant::now(), length_s: seconds.into(), abandoned: AtomicBool::new(false) }
    }

    pub fn now_s(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// One thread has failed, so the others' figures are of no use.
    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Relaxed) || interrupt::check().is_err()
    }

    pub fn is_running(&self) -> bool {
        self.now_s() < self.length_s && !self.is_abandoned()
    }

    /// Returns false, early, if the run is abandoned. Its end is no reason: work that was due must still be timed.
    pub fn sleep_until(&self, due_s: f64) -> bool {
        while !self.is_abandoned() {
            let left_s = due_s - self.now_s();
            if left_s <= 0.0 {
                return true;
            }
            std::thread::sleep(Duration::from_secs_f64(left_s).min(interrupt::POLL_INTERVAL));
        }
        false
    }
}
