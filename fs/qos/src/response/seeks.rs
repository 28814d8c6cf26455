//! The seeks of a sweep that stops at distinct random cylinders: equations 28 to 30.
//!
//! The paper inverts the seek curve, which has a jump. Here the sums run over whole distances, the longer ones in narrow
//! bands. The distance between two stops is distributed as that from the edge to the first, plus one cylinder.

use super::moments::Moments;
use crate::disk_model::DiskModel;

/// A band spans about this part of its distance, which leaves an error under a microsecond.
const BANDS_PER_DISTANCE: u32 = 32;

/// A figure for the first seek of a sweep, and for any later one.
#[derive(Clone, Copy)]
pub(super) struct Pair<T> {
    pub first: T,
    pub later: T,
}

pub(super) struct Seeks {
    bands_s: Vec<Pair<f64>>,
    /// For each number of stops, the chance of each band.
    chances: Vec<Vec<f64>>,
}

impl Seeks {
    /// For sweeps with each number of `stops`, all fewer than the cylinders.
    pub fn new(model: &DiskModel, stops: std::ops::RangeInclusive<usize>) -> Self {
        let next = |&edge: &u32| {
            (edge < model.cylinders()).then(|| (edge + 1 + edge / BANDS_PER_DISTANCE).min(model.cylinders()))
        };
        let edges: Vec<f64> = std::iter::successors(Some(0), next).map(f64::from).collect();
        let cylinders = f64::from(model.cylinders());
        let seek_s = |distance: f64| if distance > 0.0 { model.seek_s(distance / cylinders) } else { 0.0 };
        let middles = edges.windows(2).map(|band| band[0].midpoint(band[1] - 1.0));
        let bands_s = middles.map(|middle| Pair { first: seek_s(middle), later: seek_s(middle + 1.0) }).collect();

        // The chance that no stop lies before each edge.
        let (mut clear, mut chances) = (vec![1.0; edges.len()], Vec::new());
        for placed in 0..=*stops.end() {
            if stops.contains(&placed) {
                chances.push(clear.windows(2).map(|band| band[0] - band[1]).collect());
            }
            let free = cylinders - placed as f64;
            for (clear, edge) in clear.iter_mut().zip(&edges) {
                *clear = if *clear > 1e-150 { *clear * (1.0 - edge / free).max(0.0) } else { 0.0 };
            }
        }
        Self { bands_s, chances }
    }

    /// For each number of stops.
    pub fn moments(&self) -> impl Iterator<Item = Pair<Moments>> {
        self.means(|seek_s| seek_s).zip(self.means(|seek_s| seek_s * seek_s)).map(|(mean, square)| Pair {
            first: Moments { mean_s: mean.first, square_s2: square.first },
            later: Moments { mean_s: mean.later, square_s2: square.later },
        })
    }

    /// For each number of stops. A sweep with none has no seeks.
    pub fn log_transforms(&self, theta: f64) -> impl Iterator<Item = Pair<f64>> {
        let excesses = self.means(move |seek_s| (theta * seek_s).exp_m1());
        excesses.map(|excess| Pair { first: excess.first.ln_1p(), later: excess.later.ln_1p() })
    }

    fn means(&self, of_seek: impl Fn(f64) -> f64) -> impl Iterator<Item = Pair<f64>> {
        let (first, later): (Vec<f64>, Vec<f64>) =
            self.bands_s.iter().map(|band| (of_seek(band.first), of_seek(band.later))).unzip();
        let mean = |chances: &[f64], values: &[f64]| chances.iter().zip(values).map(|(a, b)| a * b).sum();
        self.chances.iter().map(move |chances| Pair { first: mean(chances, &first), later: mean(chances, &later) })
    }
}
