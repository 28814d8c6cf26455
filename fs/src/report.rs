//! What `status` and `inspect` show. The field names are the commands' JSON.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use tactfs_layout::extent::ExtentMap;
use tactfs_layout::range_map::Span;
use tactfs_layout::units::{BLOCK, Ino, Run};

use crate::engine::Engine;
use crate::error::Result;
use crate::state::{Condition, State};

/// A path, which is bytes, in a format that has only text.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct PathText {
    /// With U+FFFD for bytes that are not UTF-8.
    pub path: String,
    /// The exact bytes, only if `path` is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_bytes: Option<Vec<u8>>,
}

impl From<&[u8]> for PathText {
    fn from(bytes: &[u8]) -> Self {
        let path = String::from_utf8_lossy(bytes).into_owned();
        Self { path_bytes: (path.as_bytes() != bytes).then(|| bytes.to_vec()), path }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    pub uuid: String,
    pub read_only: bool,
    /// Why the pool has stopped taking changes, if it has.
    pub halted: Option<String>,
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// Files that are yet to be timed or re-cut.
    pub unsettled_files: usize,
    /// Of all admitted streams, since the pool was mounted.
    pub glitches: u64,
    pub disks: Vec<DiskStatus>,
    pub streams: Vec<StreamStatus>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Failed,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct DiskStatus {
    #[serde(flatten)]
    pub name: PathText,
    pub state: DiskState,
    pub rotational: bool,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
    /// Measured over calibrated service time.
    pub slowdown: f64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StreamStatus {
    #[serde(flatten)]
    pub name: PathText,
    pub admitted: bool,
    pub glitches: u64,
    pub bits_per_s: u64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Layout {
    pub size_bytes: u64,
    pub duration_s: Option<f64>,
    /// For a file with no time map, its contiguous pieces.
    pub fragments: Vec<Fragment>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Fragment {
    pub start_s: Option<f64>,
    pub offset: u64,
    pub length: u64,
    /// Whether all of it follows on from where it starts. It may not until the file has settled.
    pub contiguous: bool,
    /// Where its first byte is; none if that is in a hole.
    pub copies: Vec<Location>,
}

#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Location {
    pub disk: u16,
    pub disk_offset: u64,
}

/// The longest pieces of `range` that are contiguous both in the file and on the disks.
fn pieces(extents: &ExtentMap, range: Range<u64>) -> Vec<Fragment> {
    let mut pieces: Vec<Fragment> = Vec::new();
    for (offset, extent) in extents.parts(range) {
        let at = |back: u64| -> Vec<Location> {
            let location =
                |run: Run| Location { disk: run.start.disk.0, disk_offset: run.start.offset().wrapping_sub(back) };
            extent.mapped().map(location).collect()
        };
        match pieces.last_mut() {
            Some(last) if last.offset + last.length == offset && last.copies == at(last.length) => {
                last.length += extent.span()
            }
            _ => {
                pieces.push(Fragment { start_s: None, offset, length: extent.span(), contiguous: true, copies: at(0) })
            }
        }
    }
    pieces
}

impl State {
    fn disk_statuses(&self) -> Vec<DiskStatus> {
        let status = self.disks.iter().map(|(id, disk)| DiskStatus {
            name: disk.path.as_os_str().as_bytes().into(),
            state: if disk.counters.failed.load(Ordering::Relaxed) { DiskState::Failed } else { DiskState::Online },
            rotational: disk.model.is_rotational(),
            size_bytes: disk.model.size_bytes(),
            used_bytes: self.allocator.used_on(id) * BLOCK,
            read_bytes: disk.counters.read_bytes.load(Ordering::Relaxed),
            written_bytes: disk.counters.written_bytes.load(Ordering::Relaxed),
            errors: disk.counters.errors.load(Ordering::Relaxed),
            slowdown: disk.slowdown(),
        });
        status.collect()
    }
}

impl Engine {
    pub async fn status(&self) -> Status {
        let (mut status, inos) = {
            let state = self.lock();
            let (space, streams) = (state.space(), &state.reservations.streams);
            let stream_statuses = streams.values().map(|stream| StreamStatus {
                name: b"(unlinked)"[..].into(),
                admitted: stream.admitted.is_some(),
                glitches: stream.glitches,
                bits_per_s: (stream.bytes_per_s() * 8.0) as u64,
            });
            let status = Status {
                uuid: self.0.pool_uuid.clone(),
                read_only: matches!(state.condition, Condition::ReadOnly),
                halted: if let Condition::Halted(cause) = &state.condition { Some(cause.to_string()) } else { None },
                size_bytes: space.total_blocks * BLOCK,
                free_bytes: space.free_blocks * BLOCK,
                unsettled_files: state.unsettled.len(),
                glitches: state.reservations.glitches,
                disks: state.disk_statuses(),
                streams: stream_statuses.collect(),
            };
            (status, streams.keys().map(|handle| handle.ino).collect::<Vec<_>>())
        };
        for (stream, ino) in status.streams.iter_mut().zip(inos) {
            if let Ok(path) = self.path_of(ino).await {
                stream.name = path[..].into();
            }
        }
        status
    }

    pub async fn layout(&self, ino: Ino) -> Result<Layout> {
        self.write_back(ino).await?;
        self.step(|state| {
            let (inode, content) = state.nodes.file(ino)?;
            let Some(timeline) = content.timing.timeline(inode) else {
                return Ok(Layout {
                    size_bytes: inode.size,
                    duration_s: None,
                    fragments: pieces(&content.extents, 0..inode.size),
                });
            };
            let ranges = (0..timeline.seconds()).map(|second| (second, timeline.fragment(second)));
            let fragments = ranges.filter(|(_, range)| !range.is_empty()).map(|(second, range)| {
                let first = pieces(&content.extents, range.clone())
                    .into_iter()
                    .next()
                    .filter(|first| first.offset == range.start);
                let length = range.end - range.start;
                Fragment {
                    start_s: Some(second as f64),
                    offset: range.start,
                    length,
                    contiguous: first.as_ref().is_some_and(|first| first.length == length),
                    copies: first.map_or_else(Vec::new, |first| first.copies),
                }
            });
            // Until the file has settled, only the whole seconds that have been scanned are known.
            let is_settled = content.timing.stored.len() == timeline.seconds();
            let duration_s = if is_settled { inode.duration_ms as f64 / 1000.0 } else { timeline.seconds() as f64 };
            Ok(Layout { size_bytes: inode.size, duration_s: Some(duration_s), fragments: fragments.collect() })
        })
        .await
    }
}
