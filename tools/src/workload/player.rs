//! A viewer with a small buffer, who checks every byte.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::clip::Clip;
use super::clock::Clock;

pub(super) const BUFFER_S: f64 = 2.0;
/// Playback starts, and resumes after a stall, with this much in the buffer.
const START_BUFFER_S: f64 = 1.0;
const CLEAN_START_S: f64 = 3.0;
const READ_BYTES: u64 = 128 << 10;
/// Viewers arrive evenly over the first quarter of a run, or this long.
const MAX_ARRIVAL_S: f64 = 10.0;

pub struct Title {
    pub path: PathBuf,
    /// Where each second starts, and then the end of the file.
    pub time_map: Vec<u64>,
    pub original: Original,
}

/// What a title's bytes should be.
pub enum Original {
    Clip(Clip),
    File(File),
}

impl Original {
    fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Clip(clip) => clip.fill(offset, buffer),
            Self::File(file) => file.read_exact_at(buffer, offset)?,
        }
        Ok(())
    }
}

/// One read, and the stretch of playback that it holds.
struct Piece {
    offset: u64,
    bytes: usize,
    from_s: f64,
    to_s: f64,
}

fn pieces(time_map: &[u64]) -> impl Iterator<Item = Piece> {
    time_map.windows(2).enumerate().flat_map(|(second, bounds)| {
        let (start, end) = (bounds[0], bounds[1]);
        let time_s = move |offset: u64| second as f64 + (offset - start) as f64 / (end - start) as f64;
        (start..end).step_by(READ_BYTES as usize).map(move |offset| {
            let bytes = READ_BYTES.min(end - offset);
            Piece { offset, bytes: bytes as usize, from_s: time_s(offset), to_s: time_s(offset + bytes) }
        })
    })
}

pub(super) struct Viewing {
    pub start_s: f64,
    pub stalls: u64,
}

impl Viewing {
    pub fn is_clean(&self) -> bool {
        self.start_s <= CLEAN_START_S && self.stalls == 0
    }
}

/// `turn`, from 0 to 1, is the viewer's place in the order of arrival.
pub(super) fn play(clock: &Clock, title: &Title, turn: f64) -> Result<Viewing> {
    let arrival_s = turn * MAX_ARRIVAL_S.min(clock.length_s / 4.0);
    clock.sleep_until(arrival_s);
    let path = &title.path;
    let mut file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    let (mut found, mut expected) = (vec![0; READ_BYTES as usize], vec![0; READ_BYTES as usize]);
    let (mut started_s, mut stalls) = (None, 0);
    // When position zero is due, while the picture moves; and the position at which it last stood still.
    let (mut origin_s, mut paused_at_s) = (None::<f64>, 0.0);
    for Piece { offset, bytes, from_s, to_s } in pieces(&title.time_map) {
        let room_s = origin_s.map_or(0.0, |origin_s| origin_s + to_s - BUFFER_S);
        if !clock.sleep_until(room_s.min(clock.length_s)) || (started_s.is_some() && !clock.is_running()) {
            break;
        }
        file.read_exact(&mut found[..bytes]).with_context(|| format!("cannot read {path:?}"))?;
        let now_s = clock.now_s();
        if origin_s.is_some_and(|origin_s| now_s > origin_s + from_s) {
            (origin_s, paused_at_s, stalls) = (None, from_s, stalls + 1);
        }
        if origin_s.is_none() && to_s >= paused_at_s + START_BUFFER_S {
            origin_s = Some(now_s - paused_at_s);
            started_s.get_or_insert(now_s);
        }
        title.original.fill(offset, &mut expected[..bytes]).with_context(|| format!("cannot verify {path:?}"))?;
        ensure!(found[..bytes] == expected[..bytes], "{path:?} has wrong bytes in the {bytes} at offset {offset}");
    }
    Ok(Viewing { start_s: started_s.unwrap_or_else(|| clock.now_s()) - arrival_s, stalls })
}
