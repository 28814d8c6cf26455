//! One disk's work in one window, and Chernoff bounds on its running late.
//!
//! A stream served `k`th in the sweep is late if the first `k` take too long. Whichever those are, they cost no more
//! than the `k` with the largest transforms, so the bound holds for heavy and light streams alike.
//!
//! Any θ gives a true bound. Taking θ from a fixed lattice lets one pass over the streams serve every `k`, and means
//! that more load can never lower the result.

use std::collections::BTreeMap;

use super::demand::{Demand, Gamma};
use super::terms::{ROUND_S, Terms};
use super::transfer::{Transfer, log_transform_of_uniform};
use crate::disk_model::DiskModel;

/// The lattice runs over these powers of two of θ × budget.
const LOWEST_OCTAVE: i32 = -6;
const HIGHEST_OCTAVE: i32 = 18;
/// Finds the infimum to within about 1e-5.
const FINE_STEPS_PER_OCTAVE: i32 = 1024;
/// A subset of the fine lattice. What it adds to a bound is small beside what one more stream adds.
const COARSE_STEPS_PER_OCTAVE: i32 = 16;
const MOST_STREAMS_ON_FINE_LATTICE: usize = 24;

/// After so many terms of equation 6, the rest are bounded only once in so many.
const EAGER_TERMS: usize = 64;

/// Stands in for no time at all, and for NaN, so that θ is finite.
const LEAST_BUDGET_S: f64 = 1e-12;

#[derive(Clone, Copy, Debug)]
pub struct Stream<'a> {
    pub demand: &'a Demand,
    /// The index of the disk that holds the whole file, or `None` if its fragments go round-robin over all disks.
    pub only_disk: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Disk<'a> {
    pub model: &'a DiskModel,
    /// Measured over modelled service time. Anything but a positive number counts as 1.
    pub slowdown: f64,
}

/// What one stream asks of the disk. If the disks do not divide the window evenly, its phase decides whether this disk
/// has one fragment more.
#[derive(PartialEq)]
struct Load {
    /// `None` if the stream may pass this disk by.
    fewer: Option<Gamma>,
    /// With its probability.
    more: Option<(f64, Gamma)>,
}

impl Load {
    fn new(stream: &Stream, rounds: usize, stride: usize) -> Self {
        let (fragments, spare) = (rounds / stride, rounds % stride);
        Self {
            fewer: (fragments > 0).then(|| stream.demand.sum_of(fragments, stride)),
            more: (spare > 0).then(|| (spare as f64 / stride as f64, stream.demand.sum_of(fragments + 1, stride))),
        }
    }

    fn mean_visits(&self) -> f64 {
        match (self.fewer, self.more) {
            (None, Some((chance, _))) => chance,
            _ => 1.0,
        }
    }

    fn log_transform(&self, of_visit: impl Fn(Gamma) -> f64) -> f64 {
        let fewer = self.fewer.map_or(0.0, &of_visit);
        let Some((chance, bytes)) = self.more else { return fewer };
        let more = of_visit(bytes);
        match fewer.max(more) {
            f64::INFINITY => f64::INFINITY,
            top => top + ((1.0 - chance) * (fewer - top).exp() + chance * (more - top).exp()).ln(),
        }
    }
}

pub(super) struct Window<'a> {
    transfer: Transfer<'a>,
    loads: Vec<Load>,
    /// The modelled time that streams may take, with the overrun.
    budget_s: f64,
    rotation_s: f64,
    /// The overhead and the shortest seek, which every visit pays.
    visit_s: f64,
    /// Entry `k` is what the seeks of a sweep over `k` streams cost beyond `visit_s`.
    sweep_s: Vec<f64>,
    mean_work_s: f64,
    /// The most fragments that a late visit spoils, over the mean number in a window.
    spoilage: f64,
    steps_per_octave: i32,
    /// For each lattice point tried, entry `k` is the logarithm of the bound for `k` streams.
    exponents: BTreeMap<i32, Vec<f64>>,
}

impl<'a> Window<'a> {
    pub fn new(disks: &[Disk<'a>], index: usize, streams: &[Stream], terms: &Terms) -> Self {
        let Disk { model, slowdown } = disks[index];
        let slowdown = if slowdown > 0.0 { slowdown.max(1e-6) } else { 1.0 };
        let rounds = terms.rounds();
        let budget_s = rounds as f64 * ROUND_S * (1.0 - terms.interactive_share.clamp(0.0, 1.0)) / slowdown;
        let budget_s = budget_s.max(LEAST_BUDGET_S);
        let transfer = Transfer::new(model);
        let shortest_seek_s = model.seek_s(0.0);
        let visit_s = model.overhead_s() + shortest_seek_s;

        // Streams held by this disk alone come first: they are the surest to visit it, as `sweep_s` must assume.
        let alone = streams.iter().filter(|stream| stream.only_disk == Some(index)).map(|stream| (stream, 1));
        let striped = streams.iter().filter(|stream| stream.only_disk.is_none()).map(|stream| (stream, disks.len()));
        let (mut loads, mut sweep_s) = (Vec::with_capacity(streams.len()), vec![0.0]);
        let (mut visits, mut bytes, mut spoilage) = (0.0, 0.0, 1.0);
        for (stream, stride) in alone.chain(striped) {
            let load = Load::new(stream, rounds, stride);
            visits += load.mean_visits();
            bytes += stream.demand.mean_bytes_per_round() * rounds as f64 / stride as f64;
            spoilage = rounds.next_multiple_of(stride) as f64 / rounds as f64;
            // With a concave seek curve, a sweep from edge to edge is slowest when its stops are evenly spaced.
            let seeks_s = (visits + 1.0) * model.seek_s(1.0 / (visits + 1.0));
            sweep_s.push(f64::max(seeks_s - visits * shortest_seek_s, sweep_s[loads.len()]));
            loads.push(load);
        }

        let rotation_s = model.rotation_s();
        let mean_work_s = sweep_s[loads.len()] + visits * (visit_s + rotation_s / 2.0) + transfer.mean_s(bytes);
        let few = loads.len() <= MOST_STREAMS_ON_FINE_LATTICE;
        Self {
            transfer,
            loads,
            budget_s: budget_s * (1.0 + terms.overrun.max(0.0)),
            rotation_s,
            visit_s,
            sweep_s,
            mean_work_s,
            spoilage,
            steps_per_octave: if few { FINE_STEPS_PER_OCTAVE } else { COARSE_STEPS_PER_OCTAVE },
            exponents: BTreeMap::new(),
        }
    }

    /// Whether the glitch bound is at most `limit`, working out no more of it than the answer needs.
    pub fn keeps_within(&mut self, limit: f64) -> bool {
        // Equation 6 drops late fragments, so among hundreds of streams it would pass a disk that never catches up.
        let keeps_up = self.mean_work_s < self.budget_s;
        self.loads.is_empty() || keeps_up && self.narrow(limit, |low, high| low > limit || high <= limit) <= limit
    }

    /// Equation 6.
    pub fn glitch_bound(&mut self) -> f64 {
        self.narrow(0.0, |low, high| high - low <= 1e-7 * low).min(1.0)
    }

    /// Equation 5 for the `count` costliest streams.
    pub fn late_bound(&mut self, count: usize) -> f64 {
        if count == 0 {
            return 0.0;
        }
        let point = self.best_point(count, 0.0);
        self.bound(point, count)
    }

    /// Sums equation 6 from its largest term down until the range that must hold the result is `settled`, and returns
    /// the top of that range. The terms that are left are bounded at the θ of the last one.
    fn narrow(&mut self, good_enough: f64, settled: impl Fn(f64, f64) -> bool) -> f64 {
        let weight = self.spoilage / self.loads.len() as f64;
        let (mut low, mut high) = (0.0, 0.0);
        for count in (1..=self.loads.len()).rev() {
            // Were this and all remaining terms so small, the sum would be good enough.
            let small_enough = (good_enough - low) / (weight * count as f64) * (1.0 - 1e-6);
            let point = self.best_point(count, small_enough);
            low += weight * self.bound(point, count);
            // Among thousands of streams, summing the rest after every term would take quadratic time.
            let done = self.loads.len() - count;
            if done > EAGER_TERMS && !done.is_multiple_of(EAGER_TERMS) && count > 1 && !settled(low, f64::INFINITY) {
                continue;
            }
            high = low + weight * self.sum_of_bounds(point, count - 1);
            if settled(low, high) {
                break;
            }
        }
        high
    }

    /// At least the sum of the bounds for 1 to `most` streams.
    fn sum_of_bounds(&mut self, point: i32, most: usize) -> f64 {
        let mut sum = 0.0;
        for (count, exponent) in self.exponents(point)[..=most].iter().enumerate().skip(1).rev() {
            let bound = exponent.exp().min(1.0);
            // Fewer streams never have a higher bound.
            let rest = bound * count as f64;
            if rest <= 1e-3 * sum {
                return sum + rest;
            }
            sum += bound;
        }
        sum
    }

    /// The lattice point with the lowest bound for `count` streams, or the first found whose bound is `small_enough`.
    fn best_point(&mut self, count: usize, small_enough: f64) -> i32 {
        // The exponent is convex in θ, so bisect on the sign of its slope.
        let (mut low, mut high) = (LOWEST_OCTAVE * self.steps_per_octave, HIGHEST_OCTAVE * self.steps_per_octave);
        while low < high {
            let middle = low + (high - low) / 2;
            let here = self.exponent(middle, count);
            if here.exp() <= small_enough {
                return middle;
            }
            if here.is_finite() && self.exponent(middle + 1, count) < here { low = middle + 1 } else { high = middle }
        }
        low
    }

    fn bound(&mut self, point: i32, count: usize) -> f64 {
        self.exponent(point, count).exp().min(1.0)
    }

    fn exponent(&mut self, point: i32, count: usize) -> f64 {
        self.exponents(point)[count]
    }

    fn exponents(&mut self, point: i32) -> &[f64] {
        if !self.exponents.contains_key(&point) {
            let theta = (f64::from(point) / f64::from(self.steps_per_octave)).exp2() / self.budget_s;
            self.exponents.insert(point, self.exponents_at(theta));
        }
        &self.exponents[&point]
    }

    fn exponents_at(&self, theta: f64) -> Vec<f64> {
        let positioning = theta * self.visit_s + log_transform_of_uniform(theta * self.rotation_s);
        let of_visit = |bytes| positioning + self.transfer.log_transform(bytes, theta);
        let mut exponents = Vec::with_capacity(self.sweep_s.len());
        exponents.push(0.0);
        for like in self.loads.chunk_by(|left, right| left == right) {
            exponents.extend(std::iter::repeat_n(like[0].log_transform(of_visit), like.len()));
        }
        exponents[1..].sort_unstable_by(|left, right| right.total_cmp(left));
        let mut sum = 0.0;
        for (exponent, sweep_s) in exponents.iter_mut().zip(&self.sweep_s) {
            sum += *exponent;
            *exponent = sum + theta * (sweep_s - self.budget_s);
        }
        exponents
    }
}
