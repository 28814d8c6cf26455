//! Who uses the library in a run.

/// How many there are of each kind of user, and for how long.
#[derive(Clone, Debug, Default)]
pub struct Load {
    pub seconds: u32,
    /// The mean rate of each stream and recorder.
    pub bits_per_s: u64,
    pub streams: usize,
    pub recorders: usize,
    pub cameras: usize,
    pub small_reads_per_s: usize,
    pub readers: usize,
    pub writers: usize,
    pub seeders: usize,
    pub probers: usize,
    pub fsync_writers: usize,
}
