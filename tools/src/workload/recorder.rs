//! Writers that must keep a pace: recorders of one long stream, and cameras.

use std::fs::File;
use std::io;

use anyhow::{Context, Result};

use super::clip::Clip;
use super::clock::Clock;
use super::library::{Contents, Library};

const WRITES_PER_S: u64 = 10;
/// A recorder that is later than this has overrun its buffer.
const BUFFER_S: f64 = 2.0;
const SEGMENT_SECONDS: u32 = 10;
const SEGMENT_BYTES: u64 = 10_000_000;

#[derive(Default)]
pub(super) struct Recording {
    pub fell_behind: bool,
    pub worst_wait_s: f64,
}

impl Recording {
    /// Does `write` at `due_s`, or as soon after as it can. Returns whether to go on.
    fn keep_pace(
        &mut self,
        clock: &Clock,
        due_s: f64,
        allowance_s: f64,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<bool> {
        if !clock.sleep_until(due_s) {
            return Ok(false);
        }
        let begin_s = clock.now_s();
        write()?;
        let end_s = clock.now_s();
        self.worst_wait_s = self.worst_wait_s.max(end_s - begin_s);
        self.fell_behind |= end_s > due_s + allowance_s;
        Ok(end_s < clock.length_s + allowance_s)
    }
}

pub(super) fn bytes_per_camera(seconds: u32) -> u64 {
    u64::from(seconds.div_ceil(SEGMENT_SECONDS)) * SEGMENT_BYTES
}

pub(super) fn record(clock: &Clock, library: &Library, number: usize) -> Result<Recording> {
    let path = library.scratch_path(number, "recording.mkv");
    let clip = Clip::new(number as u64, library.load.bits_per_s, library.load.seconds);
    let (time_map, contents) = (clip.time_map(), Contents::Film(clip));
    let writes = time_map.windows(2).flat_map(|second| {
        let cut = |part: u64| second[0] + (second[1] - second[0]) * part / WRITES_PER_S;
        (0..WRITES_PER_S).map(move |part| cut(part)..cut(part + 1))
    });
    let record = || -> io::Result<Recording> {
        let (mut file, mut recording) = (File::create(&path)?, Recording::default());
        for (tick, range) in writes.enumerate() {
            let write = || contents.write(&mut file, range, || true).map(drop);
            if !recording.keep_pace(clock, tick as f64 / WRITES_PER_S as f64, BUFFER_S, write)? {
                break;
            }
        }
        file.sync_all().map(|()| recording)
    };
    record().with_context(|| format!("cannot write {path:?}"))
}

/// A camera's wait is for a whole segment to be durable, and it falls behind if the next is ready by then.
pub(super) fn store_segments(clock: &Clock, library: &Library, number: usize) -> Result<Recording> {
    let period_s = f64::from(SEGMENT_SECONDS);
    let first_s = period_s.min(clock.length_s) * number as f64 / library.load.cameras as f64;
    let segment = Contents::Film(Clip::new(number as u64, SEGMENT_BYTES * 8 / period_s as u64, SEGMENT_SECONDS));
    let mut recording = Recording::default();
    let times_s = (0..).map(|index| first_s + f64::from(index) * period_s);
    for (index, due_s) in times_s.take_while(|&due_s| due_s < clock.length_s).enumerate() {
        let path = library.scratch_path(number, &format!("segment-{index}.mkv"));
        let write = || {
            let mut file = File::create(&path)?;
            segment.write(&mut file, 0..segment.size_bytes(), || true)?;
            file.sync_all()
        };
        if !recording.keep_pace(clock, due_s, period_s, write).with_context(|| format!("cannot write {path:?}"))? {
            break;
        }
    }
    Ok(recording)
}
