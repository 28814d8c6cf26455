//! What can be known of the kernel's pages of one open file.
//!
//! The kernel tells nothing of `mmap`, or of a store. But a page can be dirty only while the file is open for both reading
//! and writing, which a mapping keeps it, and only once it has come into the cache. The file is then called exposed.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::RwLock;

/// A database calls `fstat` all the time. After this many flushes with no sign of a mapping, `stat` gets one only now
/// and then.
const FLUSHES_BEFORE_TRUST: u32 = 8;
const TRUST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pages {
    is_exposed: bool,
    /// There once the kernel has written a page back. Held for reading by each such write, until it is answered.
    write_backs: Option<Arc<RwLock<()>>>,
    was_seen_mapped: bool,
    flushes: u32,
    trusted_until: Option<Instant>,
    /// Covers all that has been read into the cache beside a direct writer.
    read_beside_writer: Option<Range<u64>>,
}

impl Pages {
    pub fn is_exposed(&self) -> bool {
        self.is_exposed
    }

    /// Returns whether that is news.
    pub fn expose(&mut self) -> bool {
        !std::mem::replace(&mut self.is_exposed, true)
    }

    pub fn handle_last_mapper_gone(&mut self) {
        *self = Self { read_beside_writer: self.read_beside_writer.take(), ..Self::default() };
    }

    pub fn handle_write_back(&mut self) -> Arc<RwLock<()>> {
        self.trusted_until = None;
        self.write_backs.get_or_insert_default().clone()
    }

    pub fn write_backs(&self) -> Option<Arc<RwLock<()>>> {
        self.write_backs.clone()
    }

    /// Whether the next flush could lead to trust, and so should look for a mapping.
    pub fn is_near_trust(&self) -> bool {
        self.flushes >= FLUSHES_BEFORE_TRUST && self.write_backs.is_none() && !self.was_seen_mapped
    }

    pub fn handle_flushed(&mut self, now: Instant, found_mapping: bool) {
        self.was_seen_mapped |= found_mapping;
        self.trusted_until = self.is_near_trust().then(|| now + TRUST);
        self.flushes = self.flushes.saturating_add(1);
    }

    /// How long the engine's attributes hold without a flush; `None` if for good. Only the times are ever taken on trust,
    /// since programs skip what the block count calls a hole.
    pub fn attributes_hold_for(&self, now: Instant, is_sparse: bool) -> Option<Duration> {
        let trusted_until = self.trusted_until.filter(|_| !is_sparse).unwrap_or(now);
        self.is_exposed.then(|| trusted_until.saturating_duration_since(now))
    }

    pub fn handle_read_beside_writer(&mut self, read: Range<u64>) {
        let before = self.read_beside_writer.take().unwrap_or(read.clone());
        self.read_beside_writer = Some(before.start.min(read.start)..before.end.max(read.end));
    }

    /// Whether the cache may have old bytes of a range that has just been written, and so must be emptied.
    pub fn handle_direct_write(&mut self, written: &Range<u64>) -> bool {
        self.read_beside_writer.take_if(|read| read.start < written.end && written.start < read.end).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flushed_often(now: Instant, found_mapping: bool) -> Pages {
        let mut pages = Pages::default();
        assert_eq!(pages.attributes_hold_for(now, true), None);
        pages.expose();
        for _ in 0..=FLUSHES_BEFORE_TRUST {
            assert_eq!(pages.attributes_hold_for(now, false), Some(Duration::ZERO));
            pages.handle_flushed(now, found_mapping && pages.is_near_trust());
        }
        pages
    }

    #[test]
    fn only_the_times_of_a_file_with_no_sign_of_a_mapping_are_trusted_and_not_for_long() {
        let now = Instant::now();
        let mut pages = flushed_often(now, false);
        assert_eq!(pages.attributes_hold_for(now, false), Some(TRUST));
        assert_eq!(pages.attributes_hold_for(now, true), Some(Duration::ZERO));
        assert_eq!(pages.attributes_hold_for(now + TRUST, false), Some(Duration::ZERO));
        pages.handle_write_back();
        pages.handle_flushed(now, false);
        assert_eq!(pages.attributes_hold_for(now, false), Some(Duration::ZERO));
        assert_eq!(flushed_often(now, true).attributes_hold_for(now, false), Some(Duration::ZERO));
    }

    #[test]
    fn a_direct_write_empties_the_cache_only_if_it_meets_what_was_read() {
        let mut pages = Pages::default();
        [0..4096, 8192..12_288].into_iter().for_each(|read| pages.handle_read_beside_writer(read));
        let writes = [12_288..13_000, 12_000..13_000, 0..1];
        assert_eq!(writes.map(|written| pages.handle_direct_write(&written)), [false, true, false]);
    }
}
