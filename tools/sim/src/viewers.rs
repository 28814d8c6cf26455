//! Streams as a mount serves them: players read, and `Playback` and `Lookahead` decide what to fetch and by when.
//!
//! A player reads its first second, starts to play, and then keeps a buffer filled. Data that comes after its moment stalls
//! playback, which makes that fragment late; so does a slow start. Reads that would find their data and cause no
//! request are left out.

use std::collections::VecDeque;

use tactfs_qos::fetching::Fetching;
use tactfs_qos::lookahead::Lookahead;
use tactfs_qos::playback::Playback;
use tactfs_qos::request::PIECE_BYTES;

use crate::pool::{Feeder, Pool};
use crate::title::{RoundBytes, Titles};

const PLAYER_BUFFER_S: f64 = 2.0;
const LONGEST_START_S: f64 = 3.0;
/// The playing time of one read: 128 KiB at about 25 Mbit/s.
const READ_S: f64 = 0.04;
/// Viewers arrive within this time, however long the run.
const LONGEST_RAMP_S: f64 = 60.0;

struct Piece {
    start_s: f64,
    is_ready: bool,
}

/// One viewing of a title.
struct Player {
    playback: Playback,
    opened_s: f64,
    /// When position zero is played; `None` until it starts.
    origin_s: Option<f64>,
    /// Where its present or next read starts.
    position_s: f64,
    /// When it made the read that has not been answered.
    asked_s: Option<f64>,
    requested_rounds: u32,
    stalled_round: Option<u32>,
}

struct Viewer<'a> {
    titles: Titles<'a>,
    player: Option<Player>,
    slot: u64,
    /// From the first that has not been read from the disk. They are numbered, and that is number `first_piece`.
    pieces: VecDeque<Piece>,
    first_piece: u64,
}

pub(crate) struct Viewers<'a> {
    lookahead: Lookahead,
    viewers: Vec<Viewer<'a>>,
    asked: RoundBytes,
}

impl<'a> Viewers<'a> {
    pub fn new(fetching: Fetching, pool: &mut Pool<'a>) -> Self {
        let scenario = pool.scenario;
        let viewer = |index: usize| {
            pool.set_timer(scenario.warm_up_s().min(LONGEST_RAMP_S) * index as f64 / scenario.streams as f64, index);
            let (titles, slot) = (Titles::new(scenario, index), index as u64);
            Viewer { titles, player: None, slot, pieces: VecDeque::new(), first_piece: 0 }
        };
        Self {
            lookahead: fetching.lookahead(scenario.buffer_bytes(), scenario.rates().sum()),
            viewers: (0..scenario.streams).map(viewer).collect(),
            asked: RoundBytes::new(scenario.disks.len()),
        }
    }

    fn read(&mut self, index: usize, pool: &mut Pool) {
        let (now_s, viewer) = (pool.now_s, &mut self.viewers[index]);
        let player = viewer.player.get_or_insert_with(|| Player {
            playback: Playback::new(now_s, 0.0),
            opened_s: now_s,
            origin_s: None,
            position_s: 0.0,
            asked_s: None,
            requested_rounds: 0,
            stalled_round: None,
        });
        let (to_s, first) = (player.position_s + READ_S, player.requested_rounds);
        player.playback.handle_read(now_s, player.position_s, to_s);
        player.asked_s = Some(now_s);
        let rounds =
            self.lookahead.next_rounds(&player.playback, Some(viewer.slot), to_s, first.into(), first as usize);
        player.requested_rounds = viewer.titles.fragments.min(rounds.end as u32);
        for round in first..player.requested_rounds {
            let fragment = viewer.titles.place(round, now_s as u64, &mut self.asked, pool);
            let (deadline_s, count) = (player.playback.deadline_s(round.into()), fragment.bytes.div_ceil(PIECE_BYTES));
            for piece in 0..count {
                let [start, end] = [piece, piece + 1].map(|piece| fragment.bytes * piece / count);
                let tag = viewer.first_piece + viewer.pieces.len() as u64;
                pool.fetch(fragment.disk, fragment.offset + start, end - start, deadline_s, index, tag);
                viewer
                    .pieces
                    .push_back(Piece { start_s: f64::from(round) + piece as f64 / count as f64, is_ready: false });
            }
            pool.tally.fragments += 1;
        }
    }

    /// Answers the viewer's read if its data is there, and sets the time of the next that matters.
    fn answer(&mut self, index: usize, pool: &mut Pool) {
        let (now_s, viewer) = (pool.now_s, &mut self.viewers[index]);
        let missing_s = viewer.pieces.front().map_or(f64::INFINITY, |piece| piece.start_s);
        let Some(player) = viewer.player.as_mut().filter(|player| player.position_s < missing_s) else { return };
        let Some(asked_s) = player.asked_s.take() else { return };
        player.playback.handle_reply(now_s, asked_s, player.position_s);
        if let Some(origin_s) = player.origin_s.as_mut().filter(|origin_s| now_s > **origin_s + player.position_s) {
            *origin_s = now_s - player.position_s;
            if player.stalled_round.replace(player.position_s as u32) != player.stalled_round {
                pool.tally.count_glitch(now_s, index);
            }
        }

        let (length_s, requested_s) = (f64::from(viewer.titles.fragments), f64::from(player.requested_rounds));
        let next_request_s = if requested_s < length_s { requested_s - self.lookahead.low_s } else { length_s };
        player.position_s = next_request_s.max(player.position_s + READ_S).min(missing_s);
        if player.origin_s.is_none() && player.position_s >= 1.0 {
            player.origin_s = Some(now_s);
            if now_s > player.opened_s + LONGEST_START_S {
                pool.tally.count_glitch(now_s, index);
            }
        }
        let moment_s = player.origin_s.map_or(now_s, |origin_s| origin_s + player.position_s);
        if player.position_s < length_s {
            return pool.set_timer(moment_s - PLAYER_BUFFER_S, index);
        }
        viewer.player = None;
        viewer.titles.begin_next();
        pool.set_timer(moment_s, index);
    }
}

impl Feeder for Viewers<'_> {
    fn handle_timer(&mut self, index: usize, pool: &mut Pool) {
        self.read(index, pool);
        self.answer(index, pool);
    }

    fn handle_data(&mut self, index: usize, piece: u64, pool: &mut Pool) {
        let viewer = &mut self.viewers[index];
        viewer.pieces[(piece - viewer.first_piece) as usize].is_ready = true;
        while viewer.pieces.pop_front_if(|piece| piece.is_ready).is_some() {
            viewer.first_piece += 1;
        }
        self.answer(index, pool);
    }
}
