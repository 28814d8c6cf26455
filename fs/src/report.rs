//! What `status` shows. The field names are the command's JSON, and docs/reference.md explains them.
//!
//! A daemon outlives an upgrade of the command, so a field that an earlier one does not send needs a default.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{BLOCK, Ino};

use crate::caller::Caller;
pub use crate::capacity::Room;
use crate::engine::Engine;
use crate::error::Error;
use crate::handle::Handle;
pub use crate::inspect::{Fragment, Layout, Location};
use crate::reservation::Stream;
use crate::state::{Condition, State};
pub use crate::usage::{Bucket, ByClass, Latencies};

const MAX_DAMAGED_PATHS: usize = 10_000;

/// A path, which is bytes, in a format that has only text.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct PathText {
    /// With U+FFFD for bytes that are not UTF-8.
    pub path: String,
    /// The exact bytes, only if `path` is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_bytes: Option<Vec<u8>>,
}

impl PathText {
    pub fn to_path(&self) -> PathBuf {
        OsStr::from_bytes(self.path_bytes.as_deref().unwrap_or(self.path.as_bytes())).into()
    }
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
    pub label: Option<String>,
    #[serde(default)]
    pub uptime_s: f64,
    pub read_only: bool,
    /// Why the pool has stopped taking changes, if it has.
    pub halted: Option<String>,
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// Files that are yet to be timed or re-cut.
    pub unsettled_files: usize,
    pub copies: u8,
    pub work: Option<Work>,
    /// This and the next two are of the work under way, or else of the last.
    pub work_failure: Option<String>,
    pub bad_copies: u64,
    pub lost_metadata_pages: u64,
    pub damaged_count: usize,
    pub damaged: Vec<PathText>,
    /// Of all admitted streams, since the pool was mounted.
    pub glitches: u64,
    #[serde(default)]
    pub small_reads: Latencies,
    pub disks: Vec<DiskStatus>,
    pub streams: Vec<StreamStatus>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Failed,
    Missing,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct DiskStatus {
    #[serde(flatten)]
    pub name: PathText,
    pub state: DiskState,
    pub removing: bool,
    #[serde(default = "yes")]
    pub holds_data: bool,
    #[serde(default = "yes")]
    pub holds_metadata: bool,
    pub rotational: bool,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
    /// Measured over calibrated service time.
    pub slowdown: f64,
    #[serde(default)]
    pub busy_s: ByClass,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StreamStatus {
    #[serde(flatten)]
    pub name: PathText,
    pub admitted: bool,
    pub recording: bool,
    pub glitches: u64,
    pub bits_per_s: u64,
    pub pid: Option<u32>,
    pub program: Option<String>,
    /// Where the reader is; for a recorder, the end.
    pub position_s: Option<f64>,
    pub duration_s: Option<f64>,
    /// How much is in memory ahead of the reader.
    pub buffer_s: Option<f64>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Work {
    /// `scrub`, `rebalance` or `rebuild`.
    pub kind: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub remaining_s: Option<u64>,
}

impl State {
    fn disk_statuses(&self) -> Vec<DiskStatus> {
        let status = self.pool.disks().map(|(id, member)| {
            let disk = self.disks.get(id);
            let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
            DiskStatus {
                name: disk.path.clone().unwrap_or_default().as_os_str().as_bytes().into(),
                state: match &disk.path {
                    None => DiskState::Missing,
                    Some(_) if disk.is_online() => DiskState::Online,
                    Some(_) => DiskState::Failed,
                },
                removing: member.standing == Standing::Draining,
                holds_data: member.holds_data,
                holds_metadata: member.holds_metadata,
                rotational: disk.model.is_rotational(),
                size_bytes: member.blocks * BLOCK,
                used_bytes: self.allocator.used_on(id) * BLOCK,
                read_bytes: count(&disk.counters.read_bytes),
                written_bytes: count(&disk.counters.written_bytes),
                errors: count(&disk.counters.errors),
                slowdown: disk.slowdown(),
                busy_s: disk.busy.lock().totals_s,
            }
        });
        status.collect()
    }

    /// With the opener's thread for a `pid`.
    fn stream_status(&self, handle: Handle, stream: &Stream, name: PathText) -> StreamStatus {
        let open = self.handles.get(&handle);
        let timeline = self.nodes.peek(handle.ino).and_then(|node| node.content()?.timing.timeline(&node.inode));
        let duration_s = timeline.map(|timeline| timeline.seconds() as f64);
        let reading = timeline.zip(open).filter(|_| !stream.is_recording).map(|(timeline, open)| {
            let position = open.reader.position();
            [position, self.cache.ready_until(handle.ino, position..open.reader.ahead().end)]
                .map(|at| timeline.time_at(at))
        });
        StreamStatus {
            name,
            admitted: stream.admitted.is_some(),
            recording: stream.is_recording,
            glitches: stream.glitches,
            bits_per_s: (stream.bytes_per_s() * 8.0) as u64,
            pid: open.and_then(|open| open.opener),
            program: None,
            position_s: reading.map(|[position_s, _]| position_s).or(duration_s),
            duration_s,
            buffer_s: reading.map(|[position_s, ready_s]| ready_s - position_s),
        }
    }

    fn work(&self) -> Work {
        let (upkeep, survey) = (&self.upkeep, self.upkeep.survey.unwrap_or_default());
        let total_blocks: u64 = self.pool.disks().map(|(disk, _)| self.allocator.data_on(disk)).sum();
        let total_blocks = total_blocks.saturating_sub(self.ledger.pending_free_blocks());
        let done_blocks =
            upkeep.survey.map_or(total_blocks, |_| (survey.done_blocks + upkeep.visiting_blocks).min(total_blocks));
        let (began_s, blocks_then) = upkeep.began;
        let blocks_per_s = done_blocks.saturating_sub(blocks_then) as f64 / (self.clock.now_s() - began_s);
        let kinds = [(survey.verify, "scrub"), (survey.rebalance, "rebalance")];
        Work {
            kind: kinds.into_iter().find(|(applies, _)| *applies).map_or("rebuild", |(_, kind)| kind).into(),
            done_bytes: done_blocks * BLOCK,
            total_bytes: total_blocks * BLOCK,
            remaining_s: (blocks_per_s > 0.0).then(|| ((total_blocks - done_blocks) as f64 / blocks_per_s) as u64),
        }
    }

    /// With no paths yet; the inodes of the streams and then of the damaged files come with it.
    fn status(&self) -> (Status, Vec<Ino>) {
        let (space, streams, upkeep) = (self.space(), &self.reservations.streams, &self.upkeep);
        let unnamed = PathText::from(&b"(unlinked)"[..]);
        let stream_statuses =
            streams.iter().map(|(&handle, stream)| self.stream_status(handle, stream, unnamed.clone()));
        let damaged = upkeep.damaged.iter().take(MAX_DAMAGED_PATHS);
        let is_writable = matches!(self.condition, Condition::Writable);
        let status = Status {
            uuid: self.pool.uuid.to_string(),
            label: Some(self.pool.label.clone()).filter(|label| !label.is_empty()),
            uptime_s: self.clock.now_s(),
            read_only: matches!(self.condition, Condition::ReadOnly),
            halted: if let Condition::Halted(cause) = &self.condition { Some(cause.to_string()) } else { None },
            copies: self.pool.copies,
            size_bytes: space.total_blocks * BLOCK,
            free_bytes: space.free_blocks * BLOCK,
            unsettled_files: self.unsettled.len(),
            work: (is_writable && self.is_upkeep_owed()).then(|| self.work()),
            work_failure: upkeep.findings.failure.as_ref().map(Error::to_string),
            bad_copies: upkeep.findings.bad_copies,
            lost_metadata_pages: upkeep.findings.lost_metadata_pages,
            damaged_count: upkeep.damaged.len(),
            damaged: damaged.clone().map(|_| unnamed.clone()).collect(),
            glitches: self.reservations.glitches,
            small_reads: self.small_reads.clone(),
            disks: self.disk_statuses(),
            streams: stream_statuses.collect(),
        };
        (status, streams.keys().map(|handle| handle.ino).chain(damaged.copied()).collect())
    }
}

impl Engine {
    pub async fn status(&self) -> Status {
        let (mut status, inos) = self.lock().status();
        for stream in &mut status.streams {
            let opener = stream.pid.and_then(Caller::new);
            stream.pid = opener.as_ref().and_then(Caller::process);
            stream.program = opener.as_ref().and_then(Caller::program);
        }
        let names = status.streams.iter_mut().map(|stream| &mut stream.name).chain(&mut status.damaged);
        for (name, ino) in names.zip(inos) {
            if let Ok(path) = self.path_of(ino).await {
                *name = path[..].into();
            }
        }
        status
    }
}
