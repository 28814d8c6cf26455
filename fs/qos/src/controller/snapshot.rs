//! What the controller is told of files and of the pool. They are traits because the costly parts are seldom needed.

use std::ops::Range;
use std::sync::Arc;

use crate::disk_model::DiskModel;

/// How a program or a file's owner has asked for a handle to be served.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Intent {
    Auto,
    Continuous,
    Discrete,
}

/// Converts between a file's offsets and its playing time.
pub trait Timeline {
    /// At least one.
    fn seconds(&self) -> usize;

    fn bytes_per_s(&self) -> u64;

    fn time_at(&self, offset: u64) -> f64;

    /// The bytes of a second's fragment; empty past the end, and where a second is shorter than a block.
    fn fragment(&self, second: usize) -> Range<u64>;

    /// The second whose fragment holds `offset`.
    fn second_at(&self, offset: u64) -> usize;

    /// The bytes that each second plays.
    fn fragment_sizes(&self) -> Vec<u64>;
}

/// Where a file lies.
pub struct Placement<'a> {
    /// The disk that all of it belongs on, if it is not spread.
    pub only_disk: Option<usize>,
    /// Disks, and bytes on them.
    pub runs: Box<dyn Iterator<Item = (usize, Range<u64>)> + 'a>,
}

/// A file's name in one of its directories.
#[derive(Clone)]
pub struct Name {
    pub directory: u64,
    pub bytes: Arc<[u8]>,
}

impl Name {
    /// Whether the two could be segments of one stream.
    pub(super) fn is_akin_to(&self, other: &Self) -> bool {
        self.directory == other.directory && Self::ending(&self.bytes) == Self::ending(&other.bytes)
    }

    /// What follows the last dot, unless that is a number.
    pub fn ending(name: &[u8]) -> &[u8] {
        let ending = name.iter().rposition(|&byte| byte == b'.').map(|dot| &name[dot..]);
        ending.filter(|ending| !ending[1..].iter().all(u8::is_ascii_digit)).unwrap_or_default()
    }

    pub(super) fn common_prefix(&self, other: &Self) -> usize {
        self.bytes.iter().zip(&*other.bytes).take_while(|(one, other)| one == other).count()
    }
}

/// A file that follows another in a series.
#[derive(Clone, Copy)]
pub struct Sequel {
    pub file: u64,
    /// `None` until it is ready to be fetched.
    pub size: Option<u64>,
}

pub trait File {
    fn size(&self) -> u64;

    /// Whether it is too large to be kept with the small files.
    fn is_large(&self) -> bool;

    fn timeline(&self) -> Option<&dyn Timeline>;

    /// The rate that its owner has given it.
    fn stated_bytes_per_s(&self) -> Option<f64>;

    fn copies(&self) -> u64;

    fn placement(&self) -> Placement<'_>;

    fn name(&self) -> Option<Name>;

    /// The files that its name leads to, one after the other. Each that is taken is made ready to be fetched.
    fn sequels(&self) -> Box<dyn Iterator<Item = Sequel> + '_>;
}

pub struct WorkingDisk {
    pub id: usize,
    pub model: Arc<DiskModel>,
    /// From its first used byte to its last.
    pub occupied: Range<u64>,
    /// Measured over modelled service time.
    pub slowdown: f64,
}

pub trait Pool {
    /// Those that hold data.
    fn working_disks(&self) -> Vec<WorkingDisk>;

    /// Of the disk that has least.
    fn slack_s(&self) -> f64;

    /// The memory of data that is not yet written, and of what is kept for small files.
    fn taken_bytes(&self) -> u64;

    /// Whether look-ahead has pushed the cache past its share of the memory.
    fn is_cache_overfull(&self) -> bool;

    /// What large files may have of that share.
    fn cache_limit_bytes(&self) -> u64;

    /// One that holds data and does not answer, or is far slower than it should be.
    fn troubled_disk(&self) -> Option<usize>;

    /// Of the working ones.
    fn has_remote_disk(&self) -> bool {
        self.working_disks().iter().any(|disk| disk.model.is_remote())
    }

    /// How many times as fast as `working_disks` says they have lately been, where that allows for slow spells.
    fn speed_margin(&self) -> f64 {
        1.0
    }

    /// Whether one does not answer, and spinning up would explain that.
    fn has_waking_disk(&self) -> bool {
        false
    }

    /// The cache device, while it works.
    fn cache_disk(&self) -> Option<WorkingDisk> {
        None
    }

    /// The bytes of a file that the cache device has. One that reaches the file's end has no end.
    fn cached_stretches(&self, _file: u64) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Whether what is fetched for a viewer is put there.
    fn is_cache_filled_by_viewers(&self) -> bool {
        false
    }
}
