//! Streams as the papers serve them: whole fragments, all requested as a round begins and due as a round ends.
//!
//! A fragment that is still queued when it is due is dropped. It counts as late.

use std::collections::VecDeque;

use tactfs_qos::fetching::{Ahead, MAX_AHEAD_ROUNDS};
use tactfs_qos::request::Ticket;

use crate::pool::{Feeder, Pool};
use crate::title::{RoundBytes, Titles};

struct Stream<'a> {
    titles: Titles<'a>,
    /// Since its title began.
    round: u32,
}

pub(crate) struct Pushed<'a> {
    ahead: Ahead,
    /// Every fragment is at a random place, and every disk has the same number in each round.
    is_scattered: bool,
    round_s: f64,
    round: u64,
    streams: Vec<Stream<'a>>,
    asked: RoundBytes,
    /// The stream, disk and ticket of each request, by the round at whose end it is due, from this one on.
    due: VecDeque<Vec<(usize, usize, Ticket)>>,
}

impl<'a> Pushed<'a> {
    pub fn new(ahead: Ahead, is_scattered: bool, pool: &mut Pool<'a>) -> Self {
        let scenario = pool.scenario;
        pool.set_timer(0.0, 0);
        Self {
            ahead,
            is_scattered,
            round_s: scenario.fragment_s(),
            round: 0,
            streams: (0..scenario.streams)
                .map(|index| Stream { titles: Titles::new(scenario, index), round: 0 })
                .collect(),
            asked: RoundBytes::new(scenario.disks.len()),
            due: vec![Vec::new(); MAX_AHEAD_ROUNDS as usize + 1].into(),
        }
    }

    fn request(&mut self, index: usize, pool: &mut Pool) {
        let (stream, delay) = (&mut self.streams[index], self.ahead.delay_rounds());
        if stream.round == stream.titles.fragments + delay {
            stream.titles.begin_next();
            stream.round = 0;
        }
        let numbers = self.ahead.requested_in(stream.round);
        for number in numbers.start..numbers.end.min(stream.titles.fragments) {
            let fragment = match self.is_scattered {
                true => stream.titles.scatter((index + self.round as usize) % pool.scenario.disks.len()),
                false => stream.titles.place(number, self.round, &mut self.asked, pool),
            };
            let rounds_early = number + delay - stream.round;
            let deadline_s = (self.round + u64::from(rounds_early) + 1) as f64 * self.round_s;
            let ticket =
                pool.fetch(fragment.disk, fragment.offset, fragment.bytes, deadline_s, index, deadline_s.to_bits());
            self.due[rounds_early as usize].push((index, fragment.disk, ticket));
            pool.tally.fragments += 1;
        }
        stream.round += 1;
    }
}

impl Feeder for Pushed<'_> {
    fn handle_timer(&mut self, _timer: usize, pool: &mut Pool) {
        for (stream, disk, ticket) in self.due[0].drain(..) {
            if pool.cancel(disk, ticket) {
                pool.tally.count_glitch(pool.now_s, stream);
            }
        }
        self.due.rotate_left(1);
        if pool.now_s < pool.scenario.rounds as f64 {
            (0..self.streams.len()).for_each(|index| self.request(index, pool));
            self.round += 1;
            pool.set_timer(self.round as f64 * self.round_s, 0);
        }
    }

    fn handle_data(&mut self, stream: usize, deadline: u64, pool: &mut Pool) {
        if pool.now_s > f64::from_bits(deadline) {
            pool.tally.count_glitch(pool.now_s, stream);
        }
    }
}
