//! How long a request waits for the round that serves it: equations 14 to 21.

use super::moments::Moments;
use super::numeric::{log_sum, quadrature};
use crate::admission::ROUND_S;

pub(super) struct Queue {
    limit: usize,
    /// Equation 16: entry `n` is the chance that `n` are waiting when a round begins.
    lengths: Vec<f64>,
    /// The chance of each wait, among requests that find a place.
    waits_s: Vec<(f64, f64)>,
    pub blocking: f64,
}

impl Queue {
    /// `arrivals` is the mean number in a round, and below `limit`.
    pub fn new(arrivals: f64, limit: usize, places: usize) -> Self {
        let backlog = backlog(arrivals, limit, places);
        let (mut waits_s, mut blocking) = (Vec::new(), 0.0);
        // Equation 21 cancels badly and has a pole, so equation 20 is integrated over the time of arrival instead.
        for (elapsed, weight) in quadrature() {
            let found = after_arrivals(&backlog, arrivals * elapsed, places);
            blocking += weight * found[places];
            for (whole_rounds, chances) in found[..places].chunks(limit).enumerate() {
                waits_s.push((weight * chances.iter().sum::<f64>(), (1.0 - elapsed + whole_rounds as f64) * ROUND_S));
            }
        }
        waits_s.iter_mut().for_each(|(chance, _)| *chance /= 1.0 - blocking);
        Self { limit, lengths: after_arrivals(&backlog, arrivals, places), waits_s, blocking }
    }

    /// Entry `n` is the chance that a round serves `n` requests. The paper counts the empty rounds among the full ones.
    pub fn served_per_round(&self) -> Vec<f64> {
        let (partly_filled, full) = self.lengths.split_at(self.limit);
        partly_filled.iter().copied().chain([full.iter().sum()]).collect()
    }

    pub fn wait(&self) -> Moments {
        Moments::mixed(self.waits_s.iter().map(|&(chance, wait_s)| (chance, Moments::of(wait_s))))
    }

    pub fn log_transform_of_wait(&self, theta: f64) -> f64 {
        log_sum(self.waits_s.iter().map(|&(chance, wait_s)| (chance, theta * wait_s)))
    }
}

/// Equation 17 for 0 to `most` arrivals.
struct Poisson {
    exactly: Vec<f64>,
    /// Summed from the far end, so that small tails keep their digits.
    at_least: Vec<f64>,
}

impl Poisson {
    fn new(mean: f64, most: usize) -> Self {
        let mut exactly = vec![(-mean).exp()];
        // The mean is below `most`, so what lies beyond this is lost in rounding.
        for count in 1..2 * most + 32 {
            let chance = exactly[count - 1] * mean / count as f64;
            // Arithmetic on subnormal numbers is very slow.
            exactly.push(if chance < 1e-150 { 0.0 } else { chance });
        }
        let mut at_least = exactly.clone();
        (1..at_least.len()).rev().for_each(|count| at_least[count - 1] += at_least[count]);
        Self { exactly, at_least }
    }
}

/// The length of a queue with `places` that starts as `backlog` and is joined by `mean` requests on average.
fn after_arrivals(backlog: &[f64], mean: f64, places: usize) -> Vec<f64> {
    let (arrivals, mut lengths) = (Poisson::new(mean, places), vec![0.0; places + 1]);
    for (waiting, &chance) in backlog.iter().enumerate().filter(|&(_, &chance)| chance > 1e-150) {
        add_scaled(&mut lengths[waiting..places], chance, &arrivals.exactly);
        lengths[places] += chance * arrivals.at_least[places - waiting];
    }
    lengths
}

/// The steady state of the number that a round leaves waiting. The paper's chain is this one before the round's pick.
///
/// States are eliminated from the top (Grassmann, Taksar and Heyman), which never subtracts.
fn backlog(mean: f64, limit: usize, places: usize) -> Vec<f64> {
    let (top, arrivals) = (places - limit, Poisson::new(mean, places));
    let row = |from: usize| {
        let mut row = vec![0.0; top + 1];
        for length in from..places {
            row[length.saturating_sub(limit)] += arrivals.exactly[length - from];
        }
        row[top] += arrivals.at_least[places - from];
        row
    };
    let mut moves: Vec<Vec<f64>> = (0..=top).map(row).collect();
    for state in (1..=top).rev() {
        let (lower_rows, rest) = moves.split_at_mut(state);
        let lowest = state.saturating_sub(limit);
        let falls = &rest[0][lowest..state];
        let leaving: f64 = falls.iter().sum();
        for row in lower_rows {
            let through = if row[state] > 1e-150 { row[state] / leaving } else { 0.0 };
            row[state] = through;
            if through > 0.0 {
                add_scaled(&mut row[lowest..state], through, falls);
            }
        }
    }
    let mut weights = vec![1.0];
    for state in 1..=top {
        weights.push(weights.iter().zip(&moves).map(|(weight, row)| weight * row[state]).sum());
    }
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

fn add_scaled(sums: &mut [f64], factor: f64, terms: &[f64]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}
