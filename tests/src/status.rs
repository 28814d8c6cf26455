//! The output of `tactfs status --json`, declared apart from the daemon's types so that a renamed field fails a test.

use serde::Deserialize;

#[derive(Debug, Deserialize)]
pub struct Status {
    pub disks: Vec<Disk>,
    pub streams: Vec<Stream>,
}

#[derive(Debug, Deserialize)]
pub struct Disk {
    pub state: String,
    pub read_bytes: usize,
    pub written_bytes: usize,
}

#[derive(Debug, Deserialize)]
pub struct Stream {
    pub path: String,
    /// Only for a path that is not UTF-8.
    pub path_bytes: Option<Vec<u8>>,
    pub admitted: bool,
    pub glitches: u64,
}

impl Status {
    pub fn read_bytes(&self) -> usize {
        self.disks.iter().map(|disk| disk.read_bytes).sum()
    }

    pub fn written_bytes(&self) -> usize {
        self.disks.iter().map(|disk| disk.written_bytes).sum()
    }

    pub fn admitted_streams(&self) -> usize {
        self.streams.iter().filter(|stream| stream.admitted).count()
    }
}
