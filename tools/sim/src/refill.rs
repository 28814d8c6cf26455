//! The server of To and Hamidzadeh, *Run-Time Optimization of Heterogeneous Media Access in a Multimedia Server*.
//!
//! Each stream lies on one disk and plays at its mean rate from a buffer of its own. A round refills the buffers in CSCAN
//! order, by as much as `ReadSize` says. Between rounds, small requests are served in order of arrival while there is slack.
//! A buffer that runs dry counts as a late fragment.
//!
//! The paper's formula for slack wants every buffer to last a whole period, which leaves none on a fully admitted server.
//! Here a buffer has only to last until its place in the round.

mod period;

use std::collections::VecDeque;

use rand::prelude::*;
use tactfs_qos::read_size::{Bounds, Buffer, ReadSize, Switch};
use tactfs_qos::request::Request;

use self::period::SECTOR_BYTES;
pub(crate) use self::period::{Period, SHORTEST_ROUND_S};
use crate::drive::Drive;
use crate::error::Error;
use crate::outcome::Tally;
use crate::scenario::{Chance, Scenario};
use crate::small::SmallSource;

struct Stream {
    index: usize,
    sectors_per_s: f64,
    buffer: Buffer,
    /// The transfer time of its nominal read.
    nominal_s: f64,
    /// When its buffer runs dry.
    dry_s: f64,
    offset: u64,
    title_end_s: f64,
}

struct Waiting {
    arrived_s: f64,
    request: Request,
    done_bytes: u64,
}

struct Server<'a> {
    scenario: &'a Scenario,
    read_size: ReadSize,
    drive: Drive<'a>,
    now_s: f64,
    streams: Vec<Stream>,
    places: SmallRng,
    small: SmallSource,
    next_arrival_s: f64,
    waiting: VecDeque<Waiting>,
}

pub(crate) fn run(scenario: &Scenario, read_size: ReadSize, mut tally: Tally) -> Result<Tally, Error> {
    tally.fragments = scenario.streams as u64 * scenario.rounds;
    for disk in 0..scenario.disks.len() {
        let (mut server, mut next_round_s) = (Server::new(scenario, read_size, disk)?, 0.0);
        while !tally.is_over(server.now_s) {
            server.change_titles();
            server.serve_small(next_round_s, &mut tally)?;
            server.now_s = server.now_s.max(next_round_s);
            next_round_s = server.now_s + SHORTEST_ROUND_S;
            server.refill_all(&mut tally);
        }
    }
    Ok(tally)
}

impl<'a> Server<'a> {
    fn new(scenario: &'a Scenario, read_size: ReadSize, disk: usize) -> Result<Self, Error> {
        let (model, period) = (&scenario.disks[disk], Period::new(scenario, disk));
        let mut places = scenario.random(Chance::Places, disk);
        let stream = |(index, bytes_per_s): (usize, f64)| {
            let (buffer, sectors_per_s) = (period.buffer(bytes_per_s), bytes_per_s / SECTOR_BYTES as f64);
            let offset = places.random_range(0..model.size_bytes());
            let title_end_s = places.random::<f64>() * f64::from(scenario.title_s);
            Stream {
                index,
                sectors_per_s,
                buffer,
                nominal_s: period.transfer_s(buffer.nominal_sectors),
                dry_s: buffer.minimum_sectors as f64 / sectors_per_s,
                offset,
                title_end_s,
            }
        };
        let streams = period::streams_on(scenario, disk).map(stream).collect();
        let mut small = SmallSource::new(scenario.small, model.size_bytes(), scenario.random(Chance::Small, disk));
        let waiting = (0..scenario.small.outstanding())
            .map(|_| Ok(Waiting { arrived_s: 0.0, request: small.arrive(0.0)?, done_bytes: 0 }))
            .collect::<Result<_, _>>()?;
        let (drive, next_arrival_s) = (Drive::new(model, scenario.random(Chance::Rotation, disk)), small.gap_s());
        Ok(Self { scenario, read_size, drive, now_s: 0.0, streams, places, small, next_arrival_s, waiting })
    }

    fn spend(&mut self, busy_s: f64, tally: &mut Tally) {
        tally.count_busy(self.now_s, self.now_s + busy_s);
        self.now_s += busy_s;
    }

    fn refill_all(&mut self, tally: &mut Tally) {
        for turn in 0..self.streams.len() {
            // The read size is settled once the head is there.
            let busy_s = self.drive.reach_s(self.now_s, self.streams[turn].offset);
            self.spend(busy_s, tally);
            let sectors = self.sectors_for(turn);
            let stream = &mut self.streams[turn];
            if stream.dry_s < self.now_s {
                tally.count_glitch(self.now_s, stream.index);
            }
            stream.dry_s = stream.dry_s.max(self.now_s) + sectors as f64 / stream.sectors_per_s;
            stream.offset += sectors * SECTOR_BYTES;
            let busy_s = self.drive.transfer_s(sectors * SECTOR_BYTES);
            self.spend(busy_s, tally);
        }
    }

    /// A new title starts with the least that lasts a round. Then the next round is put in order.
    fn change_titles(&mut self) {
        let disk_bytes = self.drive.model.size_bytes();
        for stream in &mut self.streams {
            if stream.title_end_s < self.now_s || stream.offset >= disk_bytes {
                stream.offset = self.places.random_range(0..disk_bytes);
                stream.title_end_s = self.now_s + f64::from(self.scenario.title_s);
                stream.dry_s = self.now_s + stream.buffer.minimum_sectors as f64 / stream.sectors_per_s;
            }
        }
        self.streams.sort_by_key(|stream| stream.offset);
    }

    fn sectors_for(&self, turn: usize) -> u64 {
        let (model, stream) = (self.drive.model, &self.streams[turn]);
        let filled_sectors = ((stream.dry_s - self.now_s) * stream.sectors_per_s) as u64;
        let sector_s = model.transfer_s(stream.offset, SECTOR_BYTES);
        let others = self.streams[turn + 1..].iter().chain(&self.streams[..turn]);
        // Its own nominal read comes first, and a new title may join the next round ahead of any of the others.
        let slack_s = self.slack_s(stream.offset, others) - 2.0 * (stream.nominal_s + model.rotation_s());
        // Memory may be larger than the disk, which a read cannot be.
        let capacity_sectors = stream.buffer.capacity_sectors.min(filled_sectors + model.size_bytes() / SECTOR_BYTES);
        let bounds = Bounds::new(&Buffer { capacity_sectors, filled_sectors, ..stream.buffer }, slack_s, sector_s);
        let switch = self.streams.get(turn + 1).and_then(|next| {
            let seek_s = self.drive.seek_s(stream.offset + bounds.most_sectors * SECTOR_BYTES, next.offset);
            let delay_without_read_s = model.rotational_delay_s(self.now_s + seek_s, next.offset)?;
            Some(Switch { sector_s, rotation_s: model.rotation_s(), seek_s, delay_without_read_s })
        });
        self.read_size.sectors(&bounds, switch.as_ref())
    }

    /// How long `streams` could be put off, with the head at `from`, if each then waited a whole revolution and had its
    /// nominal read.
    fn slack_s<'b>(&self, mut from: u64, streams: impl Iterator<Item = &'b Stream>) -> f64 {
        let (mut reached_s, mut slack_s) = (self.now_s, f64::INFINITY);
        for stream in streams {
            reached_s += self.drive.seek_s(from, stream.offset) + self.drive.model.rotation_s();
            slack_s = slack_s.min(stream.dry_s - reached_s);
            reached_s += stream.nominal_s;
            from = stream.offset;
        }
        slack_s
    }

    /// A request is spliced if the slack does not cover it all. Arrivals are waited for only until `next_round_s`.
    fn serve_small(&mut self, next_round_s: f64, tally: &mut Tally) -> Result<(), Error> {
        let model = self.drive.model;
        let first = self.streams.first().map_or(0, |stream| stream.offset);
        // The way there, and on to the first stream.
        let reach_s = model.overhead_s() + 2.0 * model.seek_s(1.0) + model.rotation_s();
        while !tally.is_over(self.now_s) {
            while self.next_arrival_s <= self.now_s {
                let request = self.small.arrive(self.now_s)?;
                self.waiting.push_back(Waiting { arrived_s: self.next_arrival_s, request, done_bytes: 0 });
                self.next_arrival_s += self.small.gap_s();
            }
            let spare_s = self.slack_s(first, self.streams.iter()) - reach_s;
            let Some(Waiting { request, done_bytes, .. }) = self.waiting.front() else {
                if self.next_arrival_s >= next_round_s {
                    break;
                }
                self.now_s = self.next_arrival_s;
                continue;
            };
            let (offset, left_bytes) = (request.offset + done_bytes, request.bytes - done_bytes);
            let bytes = left_bytes
                .min(((spare_s / model.transfer_s(offset, SECTOR_BYTES)) as u64).saturating_mul(SECTOR_BYTES));
            if bytes == 0 {
                break;
            }
            let busy_s = self.drive.read_s(self.now_s, offset, bytes);
            self.spend(busy_s, tally);
            self.waiting[0].done_bytes += bytes;
            if let Some(done) = self.waiting.pop_front_if(|_| bytes == left_bytes) {
                tally.count_small(self.now_s, done.arrived_s, done.request.bytes);
                if self.small.depart() {
                    let request = self.small.arrive(self.now_s)?;
                    self.waiting.push_back(Waiting { arrived_s: self.now_s, request, done_bytes: 0 });
                }
            }
        }
        Ok(())
    }
}
