//! How real programs read, played on simulated time against a disk that answers at 200 MB/s.

use rand::prelude::*;

use super::*;
use crate::controller::memory::MIB;
use crate::controller::run::Service;
use crate::controller::snapshot::Timeline;
use crate::lookahead::Lookahead;
use crate::request::{Class, Flow};

const RATE: u64 = 1_000_000;
const SECONDS: u64 = 3600;
const KIB: u64 = 1024;

/// Plays at one rate throughout.
struct Film;

impl Timeline for Film {
    fn seconds(&self) -> usize {
        SECONDS as usize
    }

    fn bytes_per_s(&self) -> u64 {
        RATE
    }

    fn time_at(&self, offset: u64) -> f64 {
        offset as f64 / RATE as f64
    }

    fn fragment(&self, second: usize) -> Range<u64> {
        (second as u64).min(SECONDS) * RATE..(second as u64 + 1).min(SECONDS) * RATE
    }

    fn second_at(&self, offset: u64) -> usize {
        (offset / RATE) as usize
    }

    fn fragment_sizes(&self) -> Vec<u64> {
        vec![RATE; SECONDS as usize]
    }
}

struct Session {
    reader: Reader,
    now_s: f64,
    offset: u64,
    disk_bytes_per_s: f64,
    /// Times at which the reader changed between wanting a reservation and not.
    changes_s: Vec<f64>,
    glitches: u64,
    is_pressed: bool,
    prefetched_bytes: u64,
    prefetched_as_stream_bytes: u64,
}

impl Session {
    fn new() -> Self {
        Self {
            reader: Reader::default(),
            now_s: 0.0,
            offset: 0,
            disk_bytes_per_s: 2e8,
            changes_s: Vec::new(),
            glitches: 0,
            is_pressed: false,
            prefetched_bytes: 0,
            prefetched_as_stream_bytes: 0,
        }
    }

    fn service(&self) -> Service {
        let lookahead = Lookahead::within(1 << 30, RATE as f64).unwrap();
        let slot = self.reader.is_playing().then_some(0);
        Service {
            flow: Flow(1),
            slot,
            start_deadline_s: None,
            put_off_s: None,
            is_large: true,
            is_ahead_of_program: false,
            lookahead,
            spare_s: 0.0,
            read_ahead_limit_bytes: 64 * MIB,
        }
    }

    fn class(&self) -> Class {
        self.reader.latest().unwrap().class(0.0, self.service())
    }

    fn read(&mut self, offset: u64, len: u64) {
        let (course, was_playing, asked_s) = (Some(Course::Timed(&Film)), self.reader.is_playing(), self.now_s);
        let (read, (is_continuous, is_ahead_of_program, unheard_since_s)) =
            (&(offset..offset + len), Default::default());
        self.reader.handle_read(Visit {
            now_s: asked_s,
            read,
            course,
            is_continuous,
            is_ahead_of_program,
            is_pressed: self.is_pressed,
            is_large: true,
            unheard_since_s,
        });
        self.changes_s.extend((self.reader.is_playing() != was_playing).then_some(asked_s));
        let (service, run) = (self.service(), self.reader.latest_mut().unwrap());
        for (range, class) in run.plan(SECONDS * RATE, course, service) {
            self.prefetched_bytes += range.end - range.start;
            self.prefetched_as_stream_bytes +=
                if let Class::Continuous { .. } = class { range.end - range.start } else { 0 };
        }
        (self.now_s, self.offset) = (asked_s + len as f64 / self.disk_bytes_per_s, offset + len);
        run.handle_reply(self.now_s, asked_s, offset as f64 / RATE as f64);
        let stall = run.playback.as_mut().and_then(|playback| playback.take_stall(self.now_s));
        self.glitches += stall.map_or(0, |(stall, _)| stall.count);
    }

    fn race(&mut self, bytes: u64, piece: u64) {
        (0..bytes / piece).for_each(|_| self.read(self.offset, piece));
    }

    fn play(&mut self, seconds: u64, piece: u64) {
        for _ in 0..seconds * RATE / piece {
            let next_s = self.now_s + piece as f64 / RATE as f64;
            self.read(self.offset, piece);
            self.now_s = self.now_s.max(next_s);
        }
    }

    fn assert_viewer_since(&self, limit_s: f64) {
        assert!(matches!(self.class(), Class::Continuous { .. }) && self.glitches == 0);
        assert!(self.changes_s.last().is_some_and(|&since_s| since_s <= limit_s), "{:?}", self.changes_s);
    }
}

#[test]
fn while_starts_are_put_off_no_player_gets_its_first_second_as_a_probe() {
    let is_playing_after = |is_pressed, piece| {
        let mut session = Session { is_pressed, ..Session::new() };
        session.read(0, piece);
        session.reader.playback().is_some()
    };
    assert!(is_playing_after(true, RATE));
    assert!(!is_playing_after(true, 64 * KIB) && !is_playing_after(false, RATE));
}

#[test]
fn ffprobe_and_thumbnailers_take_no_reservation_and_waste_little() {
    let mut session = Session::new();
    for (offset, bytes) in [(0, 96 * KIB), (SECONDS * RATE - MIB, 192 * KIB), (0, 64 * KIB), (900 * RATE, 384 * KIB)] {
        session.offset = offset;
        session.race(bytes, 32 * KIB);
    }
    assert!(session.changes_s.is_empty() && session.prefetched_bytes < 2 * MIB);
}

#[test]
fn a_deep_probe_of_a_transport_stream_gives_its_place_up_at_once() {
    for bytes in [5 * MIB, 1000 * MIB] {
        let mut session = Session::new();
        session.race(bytes, 32 * KIB);
        session.read(SECONDS * RATE - MIB, 32 * KIB);
        assert!(!session.reader.is_playing() && session.changes_s[1] < 0.1);
        assert!(session.prefetched_bytes < (4 * bytes).min(bytes + 65 * MIB));
    }
}

#[test]
fn ffmpeg_at_native_rate_and_vlc_are_viewers_from_their_first_second() {
    for buffer in [0, RATE] {
        let mut session = Session::new();
        session.race(buffer, 32 * KIB);
        session.play(120, 32 * KIB);
        session.assert_viewer_since(1.0);
    }
}

#[test]
fn mpv_and_kodi_are_bulk_in_their_opening_burst_and_viewers_long_before_it_runs_out() {
    for burst in [150 * MIB, 20 * MIB] {
        let mut session = Session::new();
        session.race(burst, 128 * KIB);
        assert!(matches!(session.class(), Class::Bulk(_)) && !session.reader.is_playing());
        session.play(300, 128 * KIB);
        session.assert_viewer_since(5.0);
    }
}

#[test]
fn a_client_that_fetches_ten_seconds_at_a_time_becomes_and_stays_a_viewer() {
    let mut session = Session::new();
    for request in 1..30 {
        session.race(10 * RATE, 125_000);
        session.now_s = 10.0 * f64::from(request);
    }
    session.read(session.offset, 125_000);
    session.assert_viewer_since(20.1);
}

#[test]
fn samba_is_a_viewer_or_a_copy_by_its_pace_however_its_reads_overlap() {
    for pause_s in [8.0, 0.0] {
        let (mut session, mut random) = (Session::new(), StdRng::seed_from_u64(1));
        for window in 0..20 {
            let mut pieces: Vec<u64> = (8 * window..8 * (window + 1)).collect();
            pieces.shuffle(&mut random);
            pieces.into_iter().for_each(|piece| session.read(piece * RATE, RATE));
            session.now_s += pause_s;
        }
        assert_eq!(session.reader.is_playing(), pause_s > 0.0);
    }
}

#[test]
fn a_copy_through_samba_stays_one_run_when_the_kernel_splits_its_reads() {
    const SLIVER: u64 = 112;
    let mut session = Session::new();
    for window in 0..10 {
        let starts = (16 * window..16 * (window + 1)).map(|piece| piece * MIB);
        starts.clone().for_each(|start| session.read(start, MIB - SLIVER));
        starts.for_each(|start| session.read(start + MIB - SLIVER, SLIVER));
    }
    assert!(session.reader.is_copying() && session.changes_s.len() == 2, "{:?}", session.changes_s);
}

#[test]
fn a_copy_is_bulk_even_to_a_slow_destination() {
    for bytes_per_s in [2e8, 4e6] {
        let mut session = Session { disk_bytes_per_s: bytes_per_s, ..Session::new() };
        session.race(500 * MIB, 128 * KIB);
        assert!(session.reader.is_copying() && session.changes_s.len() == 2 && session.changes_s[1] < 4.0);
        assert!(session.prefetched_as_stream_bytes <= if bytes_per_s > 1e8 { 12 * RATE } else { 16 * RATE });
    }
}

#[test]
fn a_seeder_only_probes() {
    let (mut session, mut random) = (Session::new(), StdRng::seed_from_u64(2));
    (0..5000).for_each(|_| session.read(random.random_range(1..SECONDS * RATE / 16_384) * 16_384, 16_384));
    assert!(session.changes_s.is_empty() && session.class() == Class::Probe && session.prefetched_bytes < MIB);
}

#[test]
fn a_viewer_survives_seeks_pauses_and_starvation() {
    let mut session = Session::new();
    session.play(10, 64 * KIB);
    session.offset = 2000 * RATE;
    session.play(10, 64 * KIB);
    session.now_s += 20.0;
    session.play(10, 64 * KIB);
    session.assert_viewer_since(1.0);
    session.disk_bytes_per_s = RATE as f64 / 3.0;
    session.play(20, 64 * KIB);
    assert!(session.changes_s.len() == 1 && session.glitches > 0);
}

#[test]
fn a_reader_has_deadlines_for_as_long_as_it_holds_a_reservation() {
    let mut session = Session::new();
    session.race(MIB, 128 * KIB);
    while session.reader.is_playing() {
        assert!(matches!(session.class(), Class::Continuous { .. }), "at {}", session.offset);
        session.race(128 * KIB, 128 * KIB);
    }
    assert!(session.offset > 7 * RATE);
}
