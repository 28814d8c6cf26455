//! What a folder of real media asks of the disks, judged in a few seconds however large it is.
//!
//! Files are timed in an order that spreads over the folder's bytes. Each that is not timed counts as the one that is
//! nearest to it in size.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tactfs_qos::admission::Demand;
use tactfs_sim::Media;

use super::excerpts;

const LISTING_TIME: Duration = Duration::from_secs(1);
const TOTAL_TIME: Duration = Duration::from_secs(3);
const MOST_ENTRIES: usize = 200_000;
const MOST_TIMED: usize = 256;
/// The simulator gets about this much of a title, in stretches of a minute.
const MOST_SIMULATED_S: usize = 3600;

/// One kind of stream.
#[derive(Clone)]
pub struct Title {
    pub media: Media,
    pub demand: Demand,
}

pub struct Library {
    /// Heaviest first, each with the playing time that it stands for. Never empty.
    titles: Vec<(Title, f64)>,
    pub files: usize,
    pub examined_files: usize,
    pub is_fully_listed: bool,
}

impl Library {
    pub fn scan(path: &Path) -> Result<Self> {
        let started = Instant::now();
        let (mut files, is_fully_listed) = list(path, started + LISTING_TIME)?;
        files.sort();
        let (mut examined, mut failure) = (BTreeMap::new(), None);
        for index in spread_order(&files) {
            let (length, path) = &files[index];
            match File::open(path).and_then(|file| excerpts::second_sizes(&file, *length, started + TOTAL_TIME)) {
                Ok(sizes) => _ = examined.insert(index, (sizes.map(title), 0.0)),
                Err(error) => failure = failure.or(Some(format!("{path:?}: {error}"))),
            }
            if started.elapsed() > TOTAL_TIME {
                break;
            }
        }
        for (index, &(length, _)) in files.iter().enumerate() {
            let around = [examined.range(..=index).next_back(), examined.range(index..).next()];
            let ratio =
                |other: &usize| (files[*other].0.max(length) as f64 / files[*other].0.min(length) as f64).to_bits();
            if let Some(nearest) = around.into_iter().flatten().map(|(other, _)| *other).min_by_key(ratio) {
                examined.entry(nearest).and_modify(|(_, bytes)| *bytes += length as f64);
            }
        }

        let examined_files = examined.len();
        let playing = |(title, bytes): (Option<Title>, f64)| title.map(|title| (bytes / title.bytes_per_s(), title));
        let mut titles: Vec<_> =
            examined.into_values().filter_map(playing).map(|(time_s, title)| (title, time_s)).collect();
        titles.sort_by(|(left, _), (right, _)| right.bytes_per_s().total_cmp(&left.bytes_per_s()));
        match failure {
            Some(failure) if titles.is_empty() => {
                bail!("found no video or audio that can be timed; cannot read {failure}")
            }
            None if titles.is_empty() => bail!("found no video or audio that can be timed in {path:?}; give --bitrate"),
            _ => Ok(Self { titles, files: files.len(), examined_files, is_fully_listed }),
        }
    }

    pub fn timed_files(&self) -> usize {
        self.titles.len()
    }

    /// What so many viewers play if they are spread evenly over the playing time, rounding towards the heavy titles.
    /// The first few stand for all.
    pub fn mix(&self, viewers: usize) -> Vec<Title> {
        let ends_s = running_sums(self.titles.iter().map(|(_, time_s)| *time_s));
        let places = (0..).map(spread).map(|part| (part * viewers.next_power_of_two() as f64) as usize);
        let title_at = |place: usize| {
            let moment_s = ends_s[ends_s.len() - 1] * place as f64 / viewers as f64;
            self.titles[ends_s.partition_point(|&end_s| end_s <= moment_s)].0.clone()
        };
        places.filter(|&place| place < viewers).take(viewers).map(title_at).collect()
    }
}

impl Title {
    pub fn bytes_per_s(&self) -> f64 {
        self.demand.mean_bytes_per_round()
    }
}

fn title(sizes: Vec<u64>) -> Title {
    let minutes = sizes.chunks(60).step_by(sizes.len().div_ceil(MOST_SIMULATED_S));
    Title {
        media: Media::Recorded(minutes.flatten().map(|&size| size.max(1)).collect()),
        demand: Demand::from_fragments(&sizes),
    }
}

/// 0, 1/2, 1/4, 3/4, 1/8 and so on.
fn spread(index: u32) -> f64 {
    f64::from(index.reverse_bits()) / 2f64.powi(32)
}

fn running_sums(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let add = |sum: &mut f64, value| {
        *sum += value;
        Some(*sum)
    };
    values.scan(0.0, add).collect()
}

/// Of files sorted by size: first by their bytes, then by their number, which reaches all of a small folder.
fn spread_order(files: &[(u64, PathBuf)]) -> Vec<usize> {
    let ends = running_sums(files.iter().map(|(length, _)| *length as f64));
    let Some(total) = ends.last() else { return Vec::new() };
    let parts = (1..2 * MOST_TIMED as u32).map(spread);
    let by_bytes = parts.clone().take(MOST_TIMED / 2).map(|part| ends.partition_point(|&end| end < part * total));
    let by_number = parts.map(|part| (part * files.len() as f64) as usize);
    let mut seen = BTreeSet::new();
    by_bytes.chain(by_number).filter(|&index| seen.insert(index)).take(MOST_TIMED).collect()
}

/// Each regular file that is not empty, with its size; and whether those are all. Follows links, but to nothing twice.
fn list(root: &Path, deadline: Instant) -> Result<(Vec<(u64, PathBuf)>, bool)> {
    if fs::metadata(root).with_context(|| format!("cannot read {root:?}"))?.is_dir() {
        fs::read_dir(root).with_context(|| format!("cannot read {root:?}"))?;
    }
    let (mut files, mut seen, mut entries) = (Vec::new(), BTreeSet::new(), 0);
    let (mut waiting, mut is_complete) = (VecDeque::from([root.to_owned()]), true);
    while let Some(path) = waiting.pop_front() {
        if Instant::now() > deadline && !files.is_empty() || Instant::now() > deadline + LISTING_TIME {
            return Ok((files, false));
        }
        let Some(found) = fs::metadata(&path).ok().filter(|found| seen.insert((found.dev(), found.ino()))) else {
            continue;
        };
        if found.is_file() && found.len() > 0 {
            files.push((found.len(), path));
        } else if found.is_dir() {
            // Files go first, so that a listing that is cut short has found some.
            for entry in fs::read_dir(&path).into_iter().flatten().flatten() {
                entries += 1;
                if entries > MOST_ENTRIES || Instant::now() > deadline + LISTING_TIME / 2 {
                    is_complete = false;
                    break;
                }
                match entry.file_type() {
                    Ok(kind) if kind.is_dir() => waiting.push_back(entry.path()),
                    _ => waiting.push_front(entry.path()),
                }
            }
        }
    }
    Ok((files, is_complete))
}
