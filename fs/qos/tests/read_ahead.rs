//! Programs behind a page cache, on simulated time. The controller sees only the cache's requests.

use std::ops::Range;
use std::sync::Arc;

use tactfs_qos::controller::{
    Command, Controller, File, HandleId, Intent, Limits, Opening, Placement, Pool, Requester, Timeline, WorkingDisk,
};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::Class;

const KIB: u64 = 1024;
const SECONDS: u64 = 36_000;
const TICK_S: f64 = 0.1;
/// Music, and films of 2 and 8 Mbit/s.
const RATES: [u64; 4] = [16_000, 40_000, 250_000, 1_000_000];

/// Plays this many bytes each second.
struct Media(u64);

impl Timeline for Media {
    fn seconds(&self) -> usize {
        SECONDS as usize
    }

    fn bytes_per_s(&self) -> u64 {
        self.0
    }

    fn time_at(&self, offset: u64) -> f64 {
        offset as f64 / self.0 as f64
    }

    fn fragment(&self, second: usize) -> Range<u64> {
        second as u64 * self.0..(second as u64 + 1) * self.0
    }

    fn second_at(&self, offset: u64) -> usize {
        (offset / self.0) as usize
    }

    fn fragment_sizes(&self) -> Vec<u64> {
        vec![self.0; 60]
    }
}

impl File for Media {
    fn size(&self) -> u64 {
        SECONDS * self.0
    }

    fn is_large(&self) -> bool {
        true
    }

    fn timeline(&self) -> Option<&dyn Timeline> {
        Some(self)
    }

    fn stated_bytes_per_s(&self) -> Option<f64> {
        None
    }

    fn copies(&self) -> u64 {
        1
    }

    fn placement(&self) -> Placement<'_> {
        Placement { only_disk: None, runs: Box::new(std::iter::empty()) }
    }
}

struct IdleDisk(Arc<DiskModel>);

impl Pool for IdleDisk {
    fn working_disks(&self) -> Vec<WorkingDisk> {
        vec![WorkingDisk { id: 0, model: self.0.clone(), occupied: 0..1 << 40, slowdown: 1.0 }]
    }

    fn slack_s(&self) -> f64 {
        f64::INFINITY
    }

    fn dirty_bytes(&self) -> u64 {
        0
    }

    fn is_cache_overfull(&self) -> bool {
        false
    }
}

struct Session {
    controller: Controller,
    media: Media,
    pool: IdleDisk,
    requester: Requester,
    handle: HandleId,
    now_s: f64,
    consumed_bytes: f64,
    /// The cache's last request. It makes the next when the program gets to this one.
    piece: Range<u64>,
    fetched_until: u64,
    /// When the last request was made that had to wait for the disk, or had no deadline.
    last_unprepared_s: f64,
}

impl Session {
    fn new(rate: u64, requester: Requester) -> Self {
        let limits = Limits { memory_bytes: 1 << 30, fetching: Default::default(), policy: Default::default() };
        Self {
            controller: Controller::new(limits),
            media: Media(rate),
            pool: IdleDisk(Arc::new(DiskModel::hdd_7200())),
            requester,
            handle: HandleId { file: 1, serial: 1 },
            now_s: 0.0,
            consumed_bytes: 0.0,
            piece: 0..0,
            fetched_until: 0,
            last_unprepared_s: 0.0,
        }
    }

    /// Pieces grow as Linux's do.
    fn request_next_piece(&mut self) {
        let last_bytes = self.piece.end - self.piece.start;
        let bytes = (last_bytes * if last_bytes < 64 * KIB { 4 } else { 2 }).clamp(16 * KIB, 1024 * KIB);
        self.piece = self.piece.end..self.piece.end + bytes;
        if self.controller.opening(self.handle).is_none() {
            self.handle.serial += 1;
            let opening = Opening { writable: false, intent: Intent::Auto, guest: None, opener: None };
            self.controller.handle_open(self.handle, opening);
            self.controller.handle_requester(self.handle, self.requester);
        }
        let read = self.controller.handle_read(self.now_s, self.handle, self.piece.clone(), &self.media, &self.pool);
        let read = read.expect("the handle is open");
        if self.piece.end > self.fetched_until || !matches!(read.class, Class::Continuous { .. }) {
            self.last_unprepared_s = self.now_s;
        }
        while let Some(command) = self.controller.poll_command() {
            match command {
                Command::Fetch { class: Class::Continuous { deadline_s }, .. } if deadline_s < self.now_s - TICK_S => {
                    panic!("at {} s, a request is due at {deadline_s} s", self.now_s)
                }
                Command::Fetch { range, .. } => self.fetched_until = self.fetched_until.max(range.end),
                Command::Withdraw { range, .. } => self.fetched_until = self.fetched_until.min(range.start),
            }
        }
        self.controller.handle_reply(self.now_s, self.handle, &read);
        if self.requester == Requester::FileServer {
            self.controller.handle_close(self.now_s, self.handle, &self.media);
        }
    }

    /// Reads at `speed` times the rate of playback, and returns for how many seconds of that it was admitted.
    fn read(&mut self, seconds: f64, speed: f64) -> f64 {
        let mut admitted_ticks = 0.0;
        for _ in 0..(seconds / TICK_S).round() as u32 {
            self.consumed_bytes += speed * TICK_S * self.media.0 as f64;
            while self.consumed_bytes > self.piece.start as f64 {
                self.request_next_piece();
            }
            self.now_s += TICK_S;
            self.controller.handle_tick(self.now_s, &self.pool);
            admitted_ticks += f64::from(self.controller.reports().any(|stream| stream.is_admitted));
        }
        (admitted_ticks * TICK_S).round()
    }
}

fn sessions() -> impl Iterator<Item = Session> {
    RATES.into_iter().flat_map(|rate| [Requester::PageCache, Requester::FileServer].map(|by| Session::new(rate, by)))
}

#[test]
fn a_player_is_a_stream_from_its_first_seconds_to_its_last_and_lapses_when_it_stops() {
    for mut session in sessions() {
        let case = (session.media.0, session.requester);
        session.read(3.0, 1.0);
        assert_eq!(session.read(400.0, 1.0), 400.0, "{case:?}");
        assert!(session.last_unprepared_s < 40.0 && session.controller.glitches() == 0, "{case:?}");
        session.read(31.0 + session.media.time_at(2048 * KIB), 0.0);
        assert_eq!(session.controller.reports().count(), 0, "{case:?}");
    }
}

#[test]
fn a_player_that_begins_by_filling_a_buffer_is_a_stream_before_that_runs_out() {
    for mut session in sessions() {
        let piece_s = session.media.time_at(1024 * KIB);
        session.read(0.5, 2.0 * (20.0 + 3.0 * piece_s));
        session.read(6.0 + 2.0 * piece_s, 1.0);
        assert_eq!(session.read(200.0, 1.0), 200.0, "{:?}", (session.media.0, session.requester));
    }
}

#[test]
fn a_copy_is_no_stream_even_to_a_slow_destination() {
    for speed in [4.0, 100.0] {
        for mut session in sessions() {
            session.read(20.0, speed);
            assert_eq!(session.read(100.0, speed), 0.0, "{:?}", (session.media.0, session.requester, speed));
        }
    }
}
