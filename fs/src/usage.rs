//! Where a disk's time goes, and how long small reads take.

use serde::{Deserialize, Serialize};
use tactfs_qos::request::Class;

const BUCKETS_S: [f64; 13] = [0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0];

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct ByClass {
    pub continuous: f64,
    pub interactive: f64,
    pub probe: f64,
    pub bulk: f64,
    pub background: f64,
}

impl ByClass {
    pub fn named(&self) -> [(&'static str, f64); 5] {
        [
            ("continuous", self.continuous),
            ("interactive", self.interactive),
            ("probe", self.probe),
            ("bulk", self.bulk),
            ("background", self.background),
        ]
    }
}

/// Charges a class from the start of its transfer until the next starts or the disk falls idle. That includes the time in
/// which a drive writes out what it has already acknowledged.
#[derive(Default)]
pub(crate) struct BusyTime {
    pub totals_s: ByClass,
    serving: Option<(Class, f64)>,
}

impl BusyTime {
    pub fn switch_to(&mut self, class: Option<Class>, now_s: f64) {
        let Some((served, since_s)) = std::mem::replace(&mut self.serving, class.map(|class| (class, now_s))) else {
            return;
        };
        *match served {
            Class::Continuous { .. } => &mut self.totals_s.continuous,
            Class::Interactive => &mut self.totals_s.interactive,
            Class::Probe => &mut self.totals_s.probe,
            Class::Bulk(_) => &mut self.totals_s.bulk,
            Class::Background(_) => &mut self.totals_s.background,
        } += now_s - since_s;
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Latencies {
    pub count: u64,
    pub sum_s: f64,
    pub buckets: Vec<Bucket>,
}

/// How many took no longer than `under_s`, those of the earlier buckets included.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Bucket {
    pub under_s: f64,
    pub count: u64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self { count: 0, sum_s: 0.0, buckets: BUCKETS_S.map(|under_s| Bucket { under_s, count: 0 }).into() }
    }
}

impl Latencies {
    pub(crate) fn record(&mut self, took_s: f64) {
        (self.count, self.sum_s) = (self.count + 1, self.sum_s + took_s);
        self.buckets.iter_mut().filter(|bucket| took_s <= bucket.under_s).for_each(|bucket| bucket.count += 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_is_charged_to_no_class() {
        let mut busy = BusyTime::default();
        for (class, now_s) in [
            (Some(Class::Probe), 1.0),
            (Some(Class::Interactive), 3.0),
            (None, 3.5),
            (Some(Class::Probe), 9.0),
            (None, 10.0),
        ] {
            busy.switch_to(class, now_s);
        }
        assert_eq!((busy.totals_s.probe, busy.totals_s.interactive, busy.totals_s.bulk), (3.0, 0.5, 0.0));
    }
}
