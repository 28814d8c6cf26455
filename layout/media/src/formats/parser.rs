//! What every container's parser can do.

use crate::input::{Input, Step};
use crate::outcome::Progress;
use crate::timeline::Timeline;

pub trait Parser: Send + Sync {
    /// Handles what lies at `input`, by the rules in [`crate::input`].
    fn step(&mut self, input: Input, timeline: &mut Timeline) -> Step;

    fn progress(&self) -> Progress {
        Progress::Timing
    }
}
