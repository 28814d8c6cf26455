//! Which blocks of a parcel are meant.

use std::ops::Range;

#[derive(Clone)]
pub(super) struct Bits {
    words: Box<[u64]>,
    count: u64,
}

impl Bits {
    pub fn empty(len: u64) -> Self {
        Self { words: vec![0; len.div_ceil(64) as usize].into(), count: 0 }
    }

    /// `words` must be as many as `len` takes. What they have beyond it is dropped.
    pub fn of(words: &[u64], len: u64) -> Self {
        let count = words.iter().map(|word| u64::from(word.count_ones())).sum();
        let mut bits = Self { words: words.into(), count };
        bits.set(len..len.next_multiple_of(64), false);
        bits
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    fn get(&self, index: u64) -> bool {
        self.words[(index / 64) as usize] >> (index % 64) & 1 == 1
    }

    pub fn set(&mut self, range: Range<u64>, value: bool) {
        for index in range {
            if self.get(index) != value {
                self.words[(index / 64) as usize] ^= 1 << (index % 64);
                self.count = if value { self.count + 1 } else { self.count - 1 };
            }
        }
    }

    /// The longest parts of `range` in which every bit has `value`.
    pub fn runs(&self, mut range: Range<u64>, value: bool) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let (start, end) = (range.find(|&index| self.get(index) == value)?, range.end);
            Some(start..range.find(|&index| self.get(index) != value).unwrap_or(end))
        })
    }
}
