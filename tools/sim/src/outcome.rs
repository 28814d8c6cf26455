//! What a run measured.

use std::collections::BTreeMap;

use tactfs_qos::admission::Terms;

use crate::scenario::Scenario;

/// Response times are binned by the top bits of their floating-point form, which makes 256 bins to an octave.
const DROPPED_BITS: u32 = 44;

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// Response times of small requests; `None` if none was served.
    pub mean_s: Option<f64>,
    pub p50_s: Option<f64>,
    pub p99_s: Option<f64>,
    /// Small requests served, on each disk.
    pub small_per_s: f64,
    pub small_bytes_per_s: f64,
    /// What the copiers of each disk got.
    pub bulk_bytes_per_s: f64,
    /// Fragments that streams were due, and those of them that came late.
    pub fragments: u64,
    pub glitches: u64,
    /// The part of all 20-minute viewings that had as many late fragments as admission promises to make rare.
    pub broken_promises: f64,
    /// The part of the time that the disks were busy.
    pub utilisation: f64,
}

impl Outcome {
    pub fn glitch_rate(&self) -> f64 {
        self.glitches as f64 / self.fragments.max(1) as f64
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub fragments: u64,
    glitches: u64,
    most_glitches: u64,
    /// For each stream, its latest viewing with a glitch, and how many that has had.
    viewings: Vec<(u64, u32)>,
    broken_promises: u64,
    warm_up_s: f64,
    end_s: f64,
    responses: BTreeMap<u64, u64>,
    response_s: f64,
    small_bytes: f64,
    bulk_bytes: f64,
    busy_s: f64,
}

impl Tally {
    pub fn new(scenario: &Scenario, most_glitches: u64) -> Self {
        let (warm_up_s, end_s) = (scenario.warm_up_s(), scenario.rounds as f64);
        Self { most_glitches, viewings: vec![(0, 0); scenario.streams], warm_up_s, end_s, ..Self::default() }
    }

    pub fn is_over(&self, now_s: f64) -> bool {
        now_s > self.end_s || self.glitches > self.most_glitches
    }

    pub fn count_glitch(&mut self, now_s: f64, stream: usize) {
        let (terms, (latest, count)) = (Terms::default(), &mut self.viewings[stream]);
        let viewing = (now_s / f64::from(terms.lifetime_rounds)) as u64;
        *count = if std::mem::replace(latest, viewing) == viewing { *count + 1 } else { 1 };
        self.broken_promises += u64::from(*count == terms.glitches);
        self.glitches += 1;
    }

    pub fn count_small(&mut self, now_s: f64, arrived_s: f64, bytes: u64) {
        if now_s >= self.warm_up_s {
            *self.responses.entry((now_s - arrived_s).to_bits() >> DROPPED_BITS).or_default() += 1;
            self.response_s += now_s - arrived_s;
            self.small_bytes += bytes as f64;
        }
    }

    pub fn count_bulk(&mut self, now_s: f64, bytes: u64) {
        self.bulk_bytes += if now_s >= self.warm_up_s { bytes as f64 } else { 0.0 };
    }

    pub fn count_busy(&mut self, from_s: f64, to_s: f64) {
        self.busy_s += (to_s.min(self.end_s) - from_s.max(self.warm_up_s)).max(0.0);
    }

    fn quantile_s(&self, part: f64, count: u64) -> Option<f64> {
        let mut below = 0;
        let (bin, _) = self.responses.iter().find(|&(_, in_bin)| {
            below += in_bin;
            below as f64 >= part * count as f64
        })?;
        Some(f64::from_bits(bin << DROPPED_BITS | 1 << (DROPPED_BITS - 1)))
    }

    pub fn finish(self, scenario: &Scenario) -> Outcome {
        let (count, disk_s) =
            (self.responses.values().sum(), (self.end_s - self.warm_up_s) * scenario.disks.len() as f64);
        let viewings = scenario.streams as f64 * (self.end_s / f64::from(Terms::default().lifetime_rounds)).ceil();
        Outcome {
            mean_s: (count > 0).then(|| self.response_s / count as f64),
            p50_s: self.quantile_s(0.5, count),
            p99_s: self.quantile_s(0.99, count),
            small_per_s: count as f64 / disk_s,
            small_bytes_per_s: self.small_bytes / disk_s,
            bulk_bytes_per_s: self.bulk_bytes / disk_s,
            fragments: self.fragments,
            glitches: self.glitches,
            broken_promises: self.broken_promises as f64 / viewings.max(1.0),
            utilisation: self.busy_s / disk_s,
        }
    }
}
