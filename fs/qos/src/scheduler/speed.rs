//! The speed that a shared device has lately shown, over its modelled speed.

/// Calibration's samples lie closer together on the servers' disks than a library does, and others' load changes. So
/// it is taken to swing by this much until it shows otherwise.
const FIRST_SWING: f64 = 0.45;
/// The time of samples that this counts for, and over which they fade.
const PRIOR_S: f64 = 0.5;
const MEMORY_S: f64 = 8.0;
/// A steady device's samples swing by this much, since transfers straddle their ends.
const NOISE: f64 = 0.12;
/// About how far below its mean a slow spell lies.
const SWINGS_BELOW: f64 = 2.0;
/// Two samples in a row that are slower by this factor are no swing, and are not averaged away.
const FAR_OFF: f64 = 3.0;

pub(super) struct Speed {
    mean: f64,
    /// The mean distance of a sample from that, as a part of it.
    swing: f64,
    learnt_s: f64,
    was_far_off: bool,
}

impl Default for Speed {
    fn default() -> Self {
        Self { mean: 1.0, swing: FIRST_SWING, learnt_s: PRIOR_S, was_far_off: false }
    }
}

impl Speed {
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// What streams can count on: that of its slow spells.
    pub fn dependable(&self) -> f64 {
        self.mean / (1.0 + SWINGS_BELOW * (self.swing - NOISE).max(0.0))
    }

    pub fn handle_sample(&mut self, seen: f64, elapsed_s: f64) {
        self.learnt_s = (self.learnt_s + elapsed_s).min(MEMORY_S);
        let weight = (elapsed_s / self.learnt_s).min(1.0);
        self.swing += weight * ((seen / self.mean - 1.0).abs().min(1.0) - self.swing);
        let is_far_off = seen < self.mean / FAR_OFF;
        let has_changed = std::mem::replace(&mut self.was_far_off, is_far_off) && is_far_off;
        self.mean += (seen - self.mean) * if has_changed { weight.max(0.5) } else { weight };
    }
}
