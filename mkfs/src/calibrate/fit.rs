//! The statistics that calibration needs.

/// The value that `part` of the `values` lie below. There must be at least one.
pub(super) fn quantile(values: &[f64], part: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    sorted[(part * (sorted.len() - 1) as f64).round() as usize]
}

/// The height at `place` of a line through two or more evenly spaced `values`, by Siegel's repeated medians, which
/// ignore outliers.
pub(super) fn trend_at(values: &[f64], place: usize) -> f64 {
    let median = |values: Vec<f64>| quantile(&values, 0.5);
    let places = 0..values.len();
    let slope = |from: usize, to: usize| (values[to] - values[from]) / (to as f64 - from as f64);
    let slope_from = |from| median(places.clone().filter(|&to| to != from).map(|to| slope(from, to)).collect());
    let slope = median(places.clone().map(slope_from).collect());
    median(places.map(|from| values[from] + slope * (place as f64 - from as f64)).collect())
}

/// The weights, none below `floors`, with which each row's terms best sum to its value, by least squares.
pub(super) fn least_squares<const N: usize>(rows: &[([f64; N], f64)], floors: [f64; N]) -> [f64; N] {
    let products: [[f64; N]; N] =
        std::array::from_fn(|i| std::array::from_fn(|j| rows.iter().map(|(terms, _)| terms[i] * terms[j]).sum()));
    let targets: [f64; N] = std::array::from_fn(|i| rows.iter().map(|(terms, value)| terms[i] * value).sum());

    // Solving for one weight at a time honours the floors and has no singular case.
    let mut weights = floors;
    for _ in 0..5000 {
        for i in (0..N).filter(|&i| products[i][i] > 0.0) {
            weights[i] = floors[i].max(weights[i] + (targets[i] - dot(products[i], weights)) / products[i][i]);
        }
    }
    weights
}

pub(super) fn dot<const N: usize>(left: [f64; N], right: [f64; N]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}
