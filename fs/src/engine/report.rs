//! What `status` and `inspect` show. The field names are the commands' JSON, and docs/reference.md explains them.
//!
//! A daemon outlives an upgrade of the command, so a field that an earlier one does not send needs a default.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use crate::flash::CacheFigures;
pub use crate::usage::{Bucket, ByClass, Latencies};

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
    /// Of all streams that had been admitted, since the pool was mounted.
    pub glitches: u64,
    #[serde(default)]
    pub small_reads: Latencies,
    pub disks: Vec<DiskStatus>,
    pub streams: Vec<StreamStatus>,
}

/// All that `status --json` prints.
#[doc(hidden)]
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub reach: Reach,
    #[serde(default)]
    pub parity: u8,
    #[serde(flatten)]
    pub stalls: Stalls,
    #[serde(default)]
    pub cache: Option<CacheStatus>,
}

#[doc(hidden)]
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct CacheStatus {
    #[serde(flatten)]
    pub name: PathText,
    pub state: DiskState,
    pub trouble: Option<String>,
    pub errors: u64,
    /// All zeros unless it is online.
    #[serde(flatten)]
    pub figures: CacheFigures,
}

/// The waits that viewers and recorders have seen since the pool was mounted, admitted or not.
#[doc(hidden)]
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Stalls {
    /// One for each cause.
    pub stalls: Vec<StallTotal>,
    /// The latest first.
    pub recent_stalls: Vec<RecentStall>,
}

#[doc(hidden)]
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StallTotal {
    pub cause: String,
    pub count: u64,
    pub seconds: f64,
}

#[doc(hidden)]
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct RecentStall {
    #[serde(flatten)]
    pub name: PathText,
    #[serde(flatten)]
    pub total: StallTotal,
    /// The one to blame.
    pub disk: Option<usize>,
    pub ended_s_ago: f64,
}

/// What cannot be reached, as against what is lost.
#[doc(hidden)]
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Reach {
    /// Changes wait for a disk that is in trouble.
    pub waiting: bool,
    /// Another host has the disks now.
    pub taken_over: bool,
    pub unreachable_count: usize,
    pub unreachable: Vec<PathText>,
    /// In the order of the disks.
    pub disk_health: Vec<DiskHealth>,
}

#[doc(hidden)]
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct DiskHealth {
    /// What is wrong with it, or else why it is still out.
    pub trouble: Option<String>,
    /// Its reads are no longer waited for.
    pub unreachable: bool,
    /// If it is out and works again, when it is taken back.
    pub back_in_s: Option<u64>,
    /// What was found in its place, and why that was not taken.
    pub refusal: Option<String>,
    /// Since it joined the pool.
    pub total_errors: u64,
    /// Since its last request.
    pub idle_s: f64,
    /// It spins, and has been idle for long enough to be asleep.
    pub resting: bool,
    pub waking: bool,
    pub remote: bool,
    pub discarded_bytes: u64,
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

/// How many more streams of a rate would be admitted, up to 10,000.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Room {
    pub streams: u64,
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
    pub disk: usize,
    pub disk_offset: u64,
}
