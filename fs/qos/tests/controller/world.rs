//! Files, disks and a clock for the controller.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use tactfs_qos::controller::{
    Command, Controller, File, HandleId, Intent, Limits, Name, Opening, Placement, Pool, Sequel, Timeline, WorkingDisk,
};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::Class;

pub const KIB: u64 = 1024;
pub const TICK_S: f64 = 0.1;
pub const RATE: u64 = 2_000_000;
const PIECE_BYTES: u64 = 125_000;

/// Plays `rate` bytes each second. Files are named by their numbers, and each is followed by one like it.
#[derive(Clone, Copy)]
pub struct Media {
    pub number: u64,
    pub rate: u64,
    pub seconds: u64,
    pub is_timed: bool,
}

impl Media {
    pub fn film(rate: u64, seconds: u64) -> Self {
        Self { number: 1, rate, seconds, is_timed: true }
    }

    pub fn opaque(rate: u64, seconds: u64) -> Self {
        Self { is_timed: false, ..Self::film(rate, seconds) }
    }

    pub fn numbered(self, number: u64) -> Self {
        Self { number, ..self }
    }
}

impl Timeline for Media {
    fn seconds(&self) -> usize {
        self.seconds as usize
    }

    fn bytes_per_s(&self) -> u64 {
        self.rate
    }

    fn time_at(&self, offset: u64) -> f64 {
        offset as f64 / self.rate as f64
    }

    fn fragment(&self, second: usize) -> Range<u64> {
        self.seconds.min(second as u64) * self.rate..self.seconds.min(second as u64 + 1) * self.rate
    }

    fn second_at(&self, offset: u64) -> usize {
        (offset / self.rate) as usize
    }

    fn fragment_sizes(&self) -> Vec<u64> {
        vec![self.rate; 60]
    }
}

impl File for Media {
    fn size(&self) -> u64 {
        self.seconds * self.rate
    }

    fn is_large(&self) -> bool {
        true
    }

    fn timeline(&self) -> Option<&dyn Timeline> {
        self.is_timed.then_some(self)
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

    fn name(&self) -> Option<Name> {
        Some(Name { directory: self.number / 1000, bytes: format!("{:06}.ts", self.number).as_bytes().into() })
    }

    fn sequels(&self) -> Box<dyn Iterator<Item = Sequel> + '_> {
        Box::new((self.number + 1..).map(|file| Sequel { file, size: Some(self.size()) }))
    }
}

/// One, which is idle.
pub struct Disks {
    model: Arc<DiskModel>,
    pub is_troubled: bool,
    /// To count on, and how much of that is a margin.
    pub slowdown: f64,
    pub margin: f64,
    pub cache_bytes: u64,
    /// What a cache device has of every file, if there is one.
    pub cached: Option<Range<u64>>,
}

impl Default for Disks {
    fn default() -> Self {
        Self {
            model: Arc::new(DiskModel::hdd_7200()),
            is_troubled: false,
            slowdown: 1.0,
            margin: 1.0,
            cache_bytes: 900 << 20,
            cached: None,
        }
    }
}

impl Pool for Disks {
    fn working_disks(&self) -> Vec<WorkingDisk> {
        vec![WorkingDisk { id: 0, model: self.model.clone(), occupied: 0..1 << 40, slowdown: self.slowdown }]
    }

    fn speed_margin(&self) -> f64 {
        self.margin
    }

    fn slack_s(&self) -> f64 {
        f64::INFINITY
    }

    fn taken_bytes(&self) -> u64 {
        0
    }

    fn is_cache_overfull(&self) -> bool {
        false
    }

    fn cache_limit_bytes(&self) -> u64 {
        self.cache_bytes
    }

    fn troubled_disk(&self) -> Option<usize> {
        self.is_troubled.then_some(0)
    }

    fn cache_disk(&self) -> Option<WorkingDisk> {
        let model = self.cached.as_ref().map(|_| Arc::new(DiskModel::ssd()))?;
        Some(WorkingDisk { id: 1, model, occupied: 0..1 << 30, slowdown: 1.0 })
    }

    fn cached_stretches(&self, _: u64) -> Vec<Range<u64>> {
        Vec::from_iter(self.cached.clone())
    }

    fn is_cache_filled_by_viewers(&self) -> bool {
        self.cached.is_some()
    }
}

pub fn limits() -> Limits {
    Limits { memory_bytes: 1 << 30, fetching: Default::default(), policy: Default::default() }
}

pub struct World {
    pub controller: Controller,
    pub disks: Disks,
    pub now_s: f64,
    ticked_s: f64,
    serial: u64,
    /// For each file, how far it has been requested as a stream.
    pub streamed_until: BTreeMap<u64, u64>,
}

/// A handle, and where its program reads next.
pub struct Open {
    pub handle: HandleId,
    pub media: Media,
    pub offset: u64,
}

impl World {
    pub fn new() -> Self {
        let (disks, now_s, ticked_s, serial, streamed_until) = Default::default();
        Self { controller: Controller::new(limits()), disks, now_s, ticked_s, serial, streamed_until }
    }

    pub fn sleep(&mut self, seconds: f64) {
        self.now_s += seconds.max(0.0);
        while self.ticked_s + TICK_S <= self.now_s {
            self.ticked_s += TICK_S;
            self.controller.handle_tick(self.ticked_s, &self.disks);
        }
    }

    /// Time passes, and the daemon does not run.
    pub fn freeze(&mut self, seconds: f64) {
        self.now_s += seconds;
        self.ticked_s = self.now_s - TICK_S;
        self.sleep(0.001);
    }

    /// Each by a process of its own.
    pub fn open_to(&mut self, media: Media, writable: bool) -> Open {
        self.serial += 1;
        let (handle, opener) = (HandleId { file: media.number, serial: self.serial }, Some(self.serial as u32));
        self.controller.handle_open(handle, Opening { writable, intent: Intent::Auto, guest: None, opener });
        Open { handle, media, offset: 0 }
    }

    pub fn open(&mut self, media: Media) -> Open {
        self.open_to(media, false)
    }

    pub fn close(&mut self, open: Open) {
        self.controller.handle_close(self.now_s, open.handle, &open.media);
    }

    pub fn read_at(&mut self, open: &Open, range: Range<u64>, wait_s: f64) -> Class {
        let read = self.controller.handle_read(self.now_s, open.handle, range, &open.media, &self.disks).unwrap();
        while let Some(command) = self.controller.poll_command() {
            if let Command::Fetch { file, range, class: Class::Continuous { .. } } = command {
                let until = self.streamed_until.entry(file).or_default();
                *until = range.end.max(*until);
            }
        }
        self.sleep(wait_s);
        self.controller.handle_reply(self.now_s, open.handle, &read, &self.disks);
        read.class
    }

    pub fn read_on(&mut self, open: &mut Open, wait_s: f64) -> Class {
        let start = open.offset;
        open.offset = (start + PIECE_BYTES.min(open.media.rate / 4)).min(open.media.size());
        self.read_at(open, start..open.offset, wait_s)
    }

    /// Reads `seconds` of playing time flat out, at 250 MB/s. Returns how many of them were served as a stream.
    pub fn race(&mut self, open: &mut Open, seconds: u64) -> f64 {
        let (end, mut streamed_bytes) = (open.offset + seconds * open.media.rate, 0);
        while open.offset < end {
            let start = open.offset;
            if let Class::Continuous { .. } = self.read_on(open, 0.0005) {
                streamed_bytes += open.offset - start;
            }
        }
        open.media.time_at(streamed_bytes)
    }

    pub fn play(&mut self, open: &mut Open, seconds: f64, speed: f64) {
        let (began_s, start) = (self.now_s, open.offset);
        while self.now_s < began_s + seconds {
            self.read_on(open, 0.0001);
            self.sleep(began_s + open.media.time_at(open.offset - start) / speed - self.now_s);
        }
    }

    /// The rates of the admitted streams.
    pub fn booked(&self) -> Vec<f64> {
        self.controller.reports().filter(|stream| stream.is_admitted).map(|stream| stream.bytes_per_s).collect()
    }

    #[track_caller]
    pub fn assert_booked(&self, bytes_per_s: f64) {
        let booked = self.booked();
        assert!(
            matches!(booked[..], [only] if (only / bytes_per_s - 1.0).abs() < 0.12),
            "{booked:?} for {bytes_per_s}"
        );
    }

    /// Each cause that has any, with its count and its tenths of a second.
    pub fn stalls(&self) -> Vec<(&'static str, u64, u64)> {
        let totals = self.controller.lateness().totals().filter(|(_, stall)| stall.count > 0);
        totals.map(|(cause, stall)| (cause.name(), stall.count, (10.0 * stall.seconds).round() as u64)).collect()
    }
}
