//! A map from disjoint ranges to values that can be cut.

use std::collections::BTreeMap;
use std::ops::Range;

/// A value that covers a stretch of positions.
pub trait Span {
    /// How many positions it covers; never zero in a map.
    fn span(&self) -> u64;

    /// The value for a part of it, counted from its start.
    #[must_use]
    fn part(&self, range: Range<u64>) -> Self;
}

/// A bare length, for maps that are only sets of ranges.
impl Span for u64 {
    fn span(&self) -> u64 {
        *self
    }

    fn part(&self, range: Range<u64>) -> Self {
        range.end - range.start
    }
}

pub fn intersection(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

#[derive(Clone, Debug)]
pub struct RangeMap<V>(BTreeMap<u64, V>);

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Span> RangeMap<V> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Range<u64>, &V)> {
        self.0.iter().map(|(&start, value)| (start..start + value.span(), value))
    }

    /// The whole entries that overlap `range`, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = (Range<u64>, &V)> {
        let straddling =
            self.0.range(..range.start).next_back().filter(|&(start, value)| start + value.span() > range.start);
        let first = straddling.map_or(range.start, |(&start, _)| start);
        let starts = if range.is_empty() { 0..0 } else { first..range.end };
        self.0.range(starts).map(|(&start, value)| (start..start + value.span(), value))
    }

    /// The entries that overlap `range`, cut down to it.
    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (u64, V)> {
        self.overlapping(range.clone()).map(move |(whole, value)| {
            let shared = intersection(&whole, &range);
            (shared.start, value.part(shared.start - whole.start..shared.end - whole.start))
        })
    }

    /// The parts of `range` that no entry covers.
    pub fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        let mut next = range.start;
        for (covered, _) in self.overlapping(range.clone()) {
            if covered.start > next {
                gaps.push(next..covered.start);
            }
            next = covered.end;
        }
        if next < range.end {
            gaps.push(next..range.end);
        }
        gaps
    }

    /// Inserts `value`, replacing what it overlaps.
    pub fn insert(&mut self, start: u64, value: V) {
        self.remove(start..start + value.span());
        self.0.insert(start, value);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        while self.cut_first(range.clone()).is_some() {}
    }

    /// Takes `range` out of the first entry that overlaps it, and returns that entry as it was.
    pub fn cut_first(&mut self, range: Range<u64>) -> Option<(Range<u64>, V)> {
        let (whole, _) = self.overlapping(range.clone()).next()?;
        let value = self.0.remove(&whole.start)?;
        if whole.start < range.start {
            self.0.insert(whole.start, value.part(0..range.start - whole.start));
        }
        if range.end < whole.end {
            self.0.insert(range.end, value.part(range.end - whole.start..value.span()));
        }
        Some((whole, value))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    impl Span for Vec<u8> {
        fn span(&self) -> u64 {
            self.len() as u64
        }

        fn part(&self, range: Range<u64>) -> Self {
            self[range.start as usize..range.end as usize].to_vec()
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn agrees_with_an_array(steps in prop::collection::vec((any::<bool>(), 0..80u64, 1..20u64), 1..40)) {
            let (mut map, mut array) = (RangeMap::default(), [None; 100]);
            for (step, (insert, start, len)) in steps.into_iter().enumerate() {
                let values: Vec<u8> = (0..len).map(|i| (step as u64 * 20 + i) as u8).collect();
                for (i, value) in values.iter().enumerate() {
                    array[start as usize + i] = insert.then_some(*value);
                }
                if insert { map.insert(start, values) } else { map.remove(start..start + len) }
                let mut seen = [Some(0); 100];
                map.gaps(7..93).into_iter().flatten().for_each(|at| seen[at as usize] = None);
                for (at, part) in map.parts(7..93) {
                    part.iter().enumerate().for_each(|(i, value)| seen[at as usize + i] = Some(*value));
                }
                prop_assert_eq!(&seen[7..93], &array[7..93]);
            }
        }
    }
}
