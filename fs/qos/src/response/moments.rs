//! The first two moments of a time.

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moments {
    pub mean_s: f64,
    pub square_s2: f64,
}

impl Moments {
    /// Of the sum of two independent times.
    pub fn plus(self, other: Self) -> Self {
        let square_s2 = self.square_s2 + 2.0 * self.mean_s * other.mean_s + other.square_s2;
        Self { mean_s: self.mean_s + other.mean_s, square_s2 }
    }

    pub fn of(time_s: f64) -> Self {
        Self { mean_s: time_s, square_s2: time_s * time_s }
    }

    /// Of a time that is one of several, each with its probability.
    pub fn mixed(cases: impl Iterator<Item = (f64, Self)>) -> Self {
        cases.fold(Self::default(), |sum, (chance, case)| Self {
            mean_s: sum.mean_s + chance * case.mean_s,
            square_s2: sum.square_s2 + chance * case.square_s2,
        })
    }
}
