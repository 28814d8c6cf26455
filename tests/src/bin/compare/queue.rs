//! A drive's command queue. Like [`Drive`], it has no clock.
//!
//! Kernel filesystems keep many requests in a drive and count on its firmware to order them, so a model that served
//! them as they came would be unfair to them.

use std::collections::VecDeque;

use tactfs_layout::device::Drive;

/// SATA's limit. Later requests wait their turn outside the drive.
const DEPTH: usize = 32;
/// A request that has been passed over for this long goes next.
const STARVED_S: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Read { offset: u64, bytes: u64 },
    Write { offset: u64, bytes: u64 },
    Flush,
}

struct Waiting<T> {
    arrived_s: f64,
    /// When there was room for it in the drive.
    entered_s: f64,
    operation: Operation,
    tag: T,
}

pub struct Queue<T> {
    drive: Drive,
    waiting: VecDeque<Waiting<T>>,
    /// When the last request was answered.
    answered_s: f64,
}

impl<T> Queue<T> {
    pub fn new(drive: Drive) -> Self {
        Self { drive, waiting: VecDeque::new(), answered_s: 0.0 }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, arrived_s: f64, operation: Operation, tag: T) {
        self.waiting.push_back(Waiting { arrived_s, entered_s: arrived_s, operation, tag });
    }

    /// Serves the request that is quickest to reach, and returns it with the time of its answer.
    ///
    /// The choice is made as of the last answer, so a caller that wakes late does not cost the drive a revolution.
    pub fn pop(&mut self) -> Option<(f64, T)> {
        let oldest = self.waiting.front()?;
        let now_s = self.answered_s.max(oldest.arrived_s);
        // A flush cannot be queued: the drive finishes all that came before it, and takes nothing that came after.
        let candidates = (self.waiting.iter().take(DEPTH))
            .take_while(|request| request.arrived_s <= now_s && request.operation != Operation::Flush)
            .map(|request| self.reached_s(now_s, request.operation));
        let nearest = candidates.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(index, _)| index);
        let chosen = self.waiting.remove(if now_s - oldest.entered_s > STARVED_S { 0 } else { nearest })?;
        self.answered_s = match chosen.operation {
            Operation::Read { offset, bytes } => self.drive.read(now_s, offset, bytes),
            Operation::Write { offset, bytes } => self.drive.write(now_s, offset, bytes),
            Operation::Flush => self.drive.flush(now_s),
        };
        if let Some(admitted) = self.waiting.get_mut(DEPTH - 1) {
            admitted.entered_s = admitted.arrived_s.max(self.answered_s);
        }
        Some((self.answered_s, chosen.tag))
    }

    /// When the first byte would be under the head.
    fn reached_s(&self, now_s: f64, operation: Operation) -> f64 {
        let mut trial = self.drive.clone();
        match operation {
            Operation::Read { offset, .. } => trial.read(now_s, offset, 1),
            Operation::Write { offset, .. } => {
                trial.write(now_s, offset, 1);
                trial.flush(now_s)
            }
            Operation::Flush => trial.flush(now_s),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use tactfs_layout::device::Mechanics;

    use super::*;

    const SIZE: u64 = 8 << 30;

    fn queue<T>() -> Queue<T> {
        Queue::new(Drive::new(Mechanics::HDD_7200, SIZE))
    }

    fn read(offset: u64) -> Operation {
        Operation::Read { offset, bytes: 4096 }
    }

    fn random_reads_per_s(depth: usize) -> f64 {
        let (mut queue, mut random, mut now_s) = (queue(), StdRng::seed_from_u64(1), 0.0);
        for sent in 1..2000 + depth {
            queue.push(now_s, read(random.random_range(0..SIZE - 4096)), ());
            if sent >= depth {
                now_s = queue.pop().unwrap().0;
            }
        }
        2000.0 / now_s
    }

    #[test]
    fn a_full_queue_more_than_doubles_the_rate_of_random_reads() {
        for (depth, expected) in [(1, 75.0..95.0), (32, 180.0..260.0), (128, 180.0..260.0)] {
            let rate = random_reads_per_s(depth);
            assert!(expected.contains(&rate), "{rate} at depth {depth}");
        }
    }

    #[test]
    fn a_far_request_is_not_starved_by_a_sequential_reader() {
        let (mut queue, mut now_s) = (queue(), 0.0);
        queue.push(0.0, read(SIZE - 4096), true);
        for block in 0.. {
            queue.push(now_s, read(block * 4096), false);
            let (answered_s, is_far) = queue.pop().unwrap();
            now_s = answered_s;
            assert!(now_s < STARVED_S + 0.05);
            if is_far {
                break;
            }
        }
        assert!(now_s > STARVED_S);
    }

    #[test]
    fn nothing_crosses_a_flush() {
        let mut queue = queue();
        let operations = [Operation::Write { offset: SIZE / 2, bytes: 4096 }, Operation::Flush, read(0)];
        operations.iter().for_each(|&operation| queue.push(0.0, operation, operation));
        assert!(std::iter::from_fn(|| queue.pop()).map(|(_, operation)| operation).eq(operations));
    }
}
