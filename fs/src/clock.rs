//! The time that deadlines are given in.

use std::time::Instant;

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now_s(self) -> f64 {
        self.0.elapsed().as_secs_f64()
    }
}
