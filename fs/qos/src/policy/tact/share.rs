//! A claim to a part of the disk's time.

/// Credit, or debt, up to a limit.
pub(super) struct Share {
    limit_s: f64,
    credit_s: f64,
}

impl Share {
    pub fn new(limit_s: f64) -> Self {
        Self { limit_s, credit_s: limit_s }
    }

    pub fn earn(&mut self, credit_s: f64) {
        self.credit_s = (self.credit_s + credit_s).min(self.limit_s);
    }

    pub fn spend(&mut self, cost_s: f64) {
        self.credit_s = (self.credit_s - cost_s).max(-self.limit_s);
    }

    pub fn has_credit(&self) -> bool {
        self.credit_s > 0.0
    }

    pub fn is_exhausted(&self) -> bool {
        self.credit_s <= -self.limit_s / 2.0
    }

    pub fn is_full(&self) -> bool {
        self.credit_s >= self.limit_s
    }
}
