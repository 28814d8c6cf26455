//! Tells a recorder from a copy: it appends at a steady rate of its own choosing.

/// Long enough to hold a muxer's burst and the pause after it.
const WINDOW_S: f64 = 2.0;
/// Variable-rate media may change this much from one window to the next.
const STEADY_FACTOR: f64 = 3.0;
/// Below this, as with a log, a reservation would cost more in seeks than it is worth.
const MIN_BYTES_PER_S: f64 = 8e3;

#[derive(Clone, Debug, Default)]
pub struct Pace {
    window: Option<Window>,
    previous_bytes_per_s: Option<f64>,
    steady_bytes_per_s: Option<f64>,
}

#[derive(Clone, Debug)]
struct Window {
    start_s: f64,
    appended_bytes: u64,
    was_held_back: bool,
}

impl Pace {
    /// A write has made the file `appended_bytes` longer. A writer faster than `limit_bytes_per_s` is a copy.
    pub fn handle_write(&mut self, now_s: f64, appended_bytes: u64, limit_bytes_per_s: f64) {
        if let Some(window) = self.window.take_if(|window| now_s >= window.start_s + WINDOW_S) {
            let rate = window.appended_bytes as f64 / (now_s - window.start_s);
            // A writer that was made to wait shows our pace, not its own.
            let rate =
                Some(rate).filter(|rate| (MIN_BYTES_PER_S..=limit_bytes_per_s).contains(rate) && !window.was_held_back);
            let previous = std::mem::replace(&mut self.previous_bytes_per_s, rate);
            self.steady_bytes_per_s = match (self.steady_bytes_per_s, previous, rate) {
                (Some(steady), _, Some(rate)) => Some(steady + (rate - steady) / 4.0),
                // One odd window does not end a recording.
                (Some(steady), Some(_), None) => Some(steady),
                (None, Some(a), Some(b)) if a.max(b) <= STEADY_FACTOR * a.min(b) => Some(f64::midpoint(a, b)),
                _ => None,
            };
        }
        self.window.get_or_insert(Window { start_s: now_s, appended_bytes: 0, was_held_back: false }).appended_bytes +=
            appended_bytes;
    }

    pub fn handle_held_back(&mut self) {
        self.window.iter_mut().for_each(|window| window.was_held_back = true);
    }

    /// The rate to reserve, if the writer is recording.
    pub fn steady_bytes_per_s(&self) -> Option<f64> {
        self.steady_bytes_per_s
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict after half a minute of `bytes(n)` every `interval_s`.
    fn verdict(interval_s: f64, bytes: impl Fn(u64) -> u64, held_back: bool) -> Option<f64> {
        let mut pace = Pace::default();
        for step in 0..(30.0 / interval_s) as u64 {
            pace.handle_write(step as f64 * interval_s, bytes(step), 25e6);
            if held_back {
                pace.handle_held_back();
            }
        }
        pace.steady_bytes_per_s()
    }

    #[test]
    fn steady_and_bursty_recorders_get_their_rate() {
        assert!((verdict(0.04, |_| 125_000, false).unwrap() / 3.125e6 - 1.0).abs() < 0.05);
        assert!((verdict(5.0, |step| 4_000_000 + step % 2 * 2_000_000, false).unwrap() / 1e6 - 1.0).abs() < 0.15);
    }

    #[test]
    fn copies_logs_and_databases_get_none() {
        assert_eq!(verdict(0.01, |_| 1 << 20, false), None);
        assert_eq!(verdict(0.1, |_| 1 << 20, true), None);
        assert_eq!(verdict(0.5, |_| 120, false), None);
        assert_eq!(verdict(0.01, |_| 0, false), None);
    }
}
