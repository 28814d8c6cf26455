//! A static limit on a class of requests: so many of them, or so much of the time, in each period.

/// Keeps rounding from putting the first moment of a period into the one before.
const ROUNDING_PERIODS: f64 = 1e-7;

/// Periods are counted from time zero.
pub(super) fn period_at(now_s: f64, period_s: f64) -> u64 {
    (now_s / period_s + ROUNDING_PERIODS) as u64
}

#[derive(Clone, Copy)]
pub(super) struct Allowance {
    period_s: f64,
    most: usize,
    most_s: f64,
    period: u64,
    used: usize,
    used_s: f64,
}

impl Allowance {
    pub fn new(period_s: f64, most: Option<usize>, share: Option<f64>) -> Self {
        let (most, most_s) = (most.unwrap_or(usize::MAX), share.map_or(f64::INFINITY, |share| share * period_s));
        Self { period_s, most, most_s, period: 0, used: 0, used_s: 0.0 }
    }

    pub fn advance(&mut self, now_s: f64) {
        let period = period_at(now_s, self.period_s);
        if period != self.period {
            (self.period, self.used, self.used_s) = (period, 0, 0.0);
        }
    }

    /// How many more may start. One that starts within the time limit may end beyond it.
    pub fn left(&self) -> usize {
        if self.used_s < self.most_s { self.most.saturating_sub(self.used) } else { 0 }
    }

    pub fn left_s(&self) -> f64 {
        self.most_s - self.used_s
    }

    /// How much of the time limit is gone.
    pub fn used_part(&self) -> f64 {
        self.used_s / self.most_s
    }

    pub fn spend(&mut self, cost_s: f64) {
        self.used += 1;
        self.used_s += cost_s;
    }
}
