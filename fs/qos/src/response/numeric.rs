//! Integrals, minima and sums that would overflow.

use std::f64::consts::PI;
use std::ops::Range;

const NODES: usize = 64;

/// Gauss-Legendre points on 0 to 1, each with its weight. Exact for polynomials up to degree 127.
pub(super) fn quadrature() -> [(f64, f64); NODES] {
    let degree = NODES as f64;
    let value_and_slope = |x: f64| {
        let step = |(before, last): (f64, f64), n: f64| (last, ((2.0 * n - 1.0) * x * last - (n - 1.0) * before) / n);
        let (before, last) = (2..=NODES).map(|n| n as f64).fold((1.0, x), step);
        (last, degree * (x * last - before) / (x * x - 1.0))
    };
    std::array::from_fn(|node| {
        let mut root = (PI * (node as f64 + 0.75) / (degree + 0.5)).cos();
        for _ in 0..5 {
            let (value, slope) = value_and_slope(root);
            root -= value / slope;
        }
        (root.midpoint(1.0), 1.0 / ((1.0 - root * root) * value_and_slope(root).1.powi(2)))
    })
}

/// `ln Σ weight × exp(exponent)`.
pub(super) fn log_sum(terms: impl Iterator<Item = (f64, f64)>) -> f64 {
    let logarithms: Vec<f64> =
        terms.filter(|&(weight, _)| weight > 0.0).map(|(weight, exponent)| weight.ln() + exponent).collect();
    let top = logarithms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if top.is_finite() { top + logarithms.iter().map(|term| (term - top).exp()).sum::<f64>().ln() } else { top }
}

/// The least value of a function that falls and then rises, perhaps to infinity. By golden section.
pub(super) fn minimum(Range { start: mut low, end: mut high }: Range<f64>, function: impl Fn(f64) -> f64) -> f64 {
    const RATIO: f64 = 0.618_033_988_749_895;
    let probe = |x: f64| (x, function(x));
    let (mut left, mut right) = (probe(high - RATIO * (high - low)), probe(low + RATIO * (high - low)));
    while high - low > 1e-4 {
        if right.1 < left.1 {
            (low, left) = (left.0, right);
            right = probe(low + RATIO * (high - low));
        } else {
            (high, right) = (right.0, left);
            left = probe(high - RATIO * (high - low));
        }
    }
    left.1.min(right.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn powers_are_integrated_exactly() {
        for power in [0, 1, 2, 50, 127] {
            let integral: f64 = quadrature().iter().map(|(x, weight)| weight * x.powi(power)).sum();
            assert!((integral * f64::from(power + 1) - 1.0).abs() < 1e-12, "{power}");
        }
    }
}
