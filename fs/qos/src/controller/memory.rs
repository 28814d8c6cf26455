//! How the buffers are shared between streams and bulk work.

use crate::fetching::{self, Fetching};
use crate::lookahead::Lookahead;
use crate::policy::Policy;

pub(super) const MIB: u64 = 1 << 20;
/// Streams that have this much playing time in memory can fetch several fragments for each seek.
const EFFICIENT_BUFFER_S: f64 = 3.0;
/// More than this in flight makes no copy faster.
const MAX_BULK_BYTES: u64 = 512 * MIB;

/// What a mount was given to serve streams with.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub memory_bytes: u64,
    pub fetching: Fetching,
    pub policy: Policy,
}

/// The memory, as the present streams and copies load it.
pub(super) struct Memory<'a> {
    pub limits: &'a Limits,
    pub admitted_bytes_per_s: f64,
    pub copiers: u64,
}

impl Limits {
    /// Admission lets streams have all of it.
    pub(super) fn buffer_bytes(&self) -> u64 {
        fetching::buffer_bytes(self.memory_bytes)
    }
}

impl Memory<'_> {
    /// What bulk writers may have together, and what bulk readers may: it shrinks as streams need more.
    pub fn bulk_limit_bytes(&self) -> u64 {
        let for_streams = (EFFICIENT_BUFFER_S * self.admitted_bytes_per_s) as u64;
        let (spare, total) = (self.limits.buffer_bytes().saturating_sub(for_streams), self.limits.memory_bytes);
        (spare / 2).clamp(total / 16, total / 4).min(MAX_BULK_BYTES)
    }

    pub fn read_ahead_limit_bytes(&self) -> u64 {
        (self.bulk_limit_bytes() / self.copiers.max(3)).max(MIB)
    }

    /// Streams get the buffers that bulk work is not using.
    pub fn lookahead(&self, dirty_bytes: u64, is_cache_overfull: bool) -> Lookahead {
        let bulk_bytes = dirty_bytes + self.copiers * self.read_ahead_limit_bytes();
        let buffer_bytes = self.limits.buffer_bytes().saturating_sub(bulk_bytes);
        let lookahead = self.limits.fetching.lookahead(buffer_bytes, self.admitted_bytes_per_s);
        if is_cache_overfull { lookahead.shortened() } else { lookahead }
    }
}
