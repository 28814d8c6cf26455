//! Keeps what is written to the cache within a daily limit.

use super::index::Rank;

const DAY_S: f64 = 86_400.0;
/// Films may not take the last tenth of a day's writes, which keeps metadata and new small files current.
const KEPT_PART: f64 = 0.1;

pub(super) struct Wear {
    daily_bytes: f64,
    /// Enough to fill the cache once, and for a day.
    most_credit_bytes: f64,
    credit_bytes: f64,
    written_bytes: u64,
    counted_s: f64,
}

impl Wear {
    /// `before` is what had been written and what was left, unless the cache is new.
    pub fn new(now_s: f64, daily_bytes: u64, size_bytes: u64, before: Option<(u64, u64)>) -> Self {
        let (daily_bytes, (written_bytes, credit_bytes)) = (daily_bytes as f64, before.unwrap_or((0, u64::MAX)));
        let most_credit_bytes = daily_bytes + size_bytes as f64;
        let credit_bytes = most_credit_bytes.min(credit_bytes as f64);
        Self { daily_bytes, most_credit_bytes, credit_bytes, written_bytes, counted_s: now_s }
    }

    pub fn handle_tick(&mut self, now_s: f64) {
        let days = (now_s - std::mem::replace(&mut self.counted_s, now_s)) / DAY_S;
        self.credit_bytes = (self.credit_bytes + days * self.daily_bytes).min(self.most_credit_bytes);
    }

    pub fn allows(&self, rank: Rank, bytes: u64) -> bool {
        self.credit_bytes - bytes as f64 >= if rank.is_kept() { 0.0 } else { KEPT_PART * self.daily_bytes }
    }

    pub fn spend(&mut self, bytes: u64) {
        self.credit_bytes -= bytes as f64;
        self.written_bytes = self.written_bytes.saturating_add(bytes);
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    pub fn credit_bytes(&self) -> u64 {
        self.credit_bytes as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_year_of_endless_films_writes_no_more_than_the_limit_and_leaves_room_for_metadata() {
        let mut wear = Wear::new(0.0, 1000, 3000, None);
        for hour in 1..=365 * 24 {
            wear.handle_tick(f64::from(hour) * 3600.0);
            while wear.allows(Rank::Film, 10) {
                wear.spend(10);
            }
            assert!(wear.allows(Rank::Metadata, 100));
        }
        assert!((365_000..=366_000 + 3000).contains(&wear.written_bytes()), "{}", wear.written_bytes());
    }
}
