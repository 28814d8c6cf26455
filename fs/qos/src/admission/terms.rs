//! What admission promises a stream, and the chance that the promise is broken.

/// The longest window that a [`Demand`](super::Demand) describes.
pub const MAX_WINDOW_ROUNDS: usize = 8;

pub(crate) const ROUND_S: f64 = 1.0;

/// The promise: a stream has `glitches` or more late fragments in `lifetime_rounds` with probability at most `risk`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    /// How many rounds of a stream are fetched in one sweep. Clamped to `1..=MAX_WINDOW_ROUNDS`.
    pub window_rounds: usize,
    /// The part of each disk's time that streams may not reserve.
    pub interactive_share: f64,
    /// The part by which heavy scenes may make a window run over, because streams hold enough to wait.
    pub overrun: f64,
    pub lifetime_rounds: u32,
    pub glitches: u32,
    pub risk: f64,
}

impl Default for Terms {
    fn default() -> Self {
        Self { window_rounds: 1, interactive_share: 0.0, overrun: 0.0, lifetime_rounds: 1200, glitches: 12, risk: 0.01 }
    }
}

impl Terms {
    pub(super) fn rounds(&self) -> usize {
        self.window_rounds.clamp(1, MAX_WINDOW_ROUNDS)
    }

    /// The largest chance of a late fragment that keeps the promise.
    pub(super) fn glitch_limit(&self) -> f64 {
        let (mut kept, mut broken) = (0.0, 1.0);
        // A very strict promise takes more halvings to reach, up to the smallest number there is.
        for step in 0..1100 {
            if step >= 60 && broken - kept <= 1e-6 * kept {
                break;
            }
            let middle = (kept + broken) / 2.0;
            if p_error(middle, self) <= self.risk { kept = middle } else { broken = middle }
        }
        kept
    }
}

/// Equation 7: a bound on the chance of `terms.glitches` or more in a lifetime, if each fragment is late with
/// probability `b_glitch`. The fragments of one window may all be late together, so each window is one trial.
pub fn p_error(b_glitch: f64, terms: &Terms) -> f64 {
    let lifetime = f64::from(terms.lifetime_rounds.max(1));
    let glitches = f64::from(terms.glitches).clamp(1.0, lifetime);
    let expected = lifetime * b_glitch;
    // The paper omits this condition. Beyond it the formula falls again, and would admit an overloaded disk.
    if !(0.0..glitches).contains(&expected) {
        return 1.0;
    }
    let clean = lifetime - glitches;
    let log_clean = if clean > 0.0 { clean * ((lifetime - expected) / clean).ln() } else { 0.0 };
    ((glitches * (expected / glitches).ln() + log_clean) / terms.rounds() as f64).exp()
}
