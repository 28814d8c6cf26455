//! Which copy of an extent to read, and what to try when that fails.
//!
//! What one copy cannot supply is requested from the other. What neither can is narrowed down to single chunks, so that a
//! bad sector costs its reader no more than it must.

use std::io;
use std::ops::Range;

use tactfs_layout::extent::Extent;
use tactfs_layout::range_map::Span;
use tactfs_layout::units::{DiskId, Run};
use tactfs_qos::replica::CHANGE_OVER_S;

use super::disk::{Patience, TRY_ELSEWHERE};
use super::members::Members;

/// An extent that is to be read, with at least one copy that has not failed yet.
pub(crate) struct Sources {
    extent: Extent,
    failed: Vec<DiskId>,
}

/// What to do about a range that a disk did not supply.
pub(crate) enum Recovery {
    /// The disk is only slow.
    Divert(Sources),
    OtherCopy(Sources),
    /// Each with its offset in the range.
    Halves([(u64, Sources); 2]),
    Lost,
}

impl Sources {
    pub fn new(extent: Extent) -> Self {
        Self { extent, failed: Vec::new() }
    }

    pub fn extent(&self) -> &Extent {
        &self.extent
    }

    fn untried(&self) -> impl Iterator<Item = Run> {
        self.extent.stored().filter(|run| !self.failed.contains(&run.start.disk))
    }

    pub fn choose(&self, members: &Members) -> Option<(Run, Patience)> {
        let mut copies: Vec<(f64, Run)> = self.untried().map(|run| (0.0, run)).collect();
        if let [first, second] = &mut copies[..] {
            first.0 = members.disk(first.1.start.disk).backlog_s();
            second.0 = members.disk(second.1.start.disk).backlog_s() + CHANGE_OVER_S;
        }
        let has_alternative = copies.len() > 1 && copies.iter().all(|(backlog_s, _)| backlog_s.is_finite());
        // Of two disks that are not answering, the one that has only stalled may yet.
        let order = |(backlog_s, run): &(f64, Run)| (members.is_offline(run.start.disk), backlog_s.to_bits());
        let (_, run) = copies.into_iter().min_by_key(order)?;
        Some((run, if has_alternative { Patience::UntilStalled } else { Patience::Usual }))
    }

    pub fn recover(&self, members: &Members, range: Range<u64>, disk: DiskId, error: &io::Error) -> Recovery {
        let mut rest = Self { extent: self.extent.part(range), failed: self.failed.clone() };
        if error.kind() == TRY_ELSEWHERE {
            return Recovery::Divert(rest);
        }
        rest.failed.push(disk);
        if rest.untried().next().is_some() {
            return Recovery::OtherCopy(rest);
        }
        let halves = rest.extent.halves().filter(|_| rest.failed.iter().any(|&disk| members.disk(disk).is_online()));
        let half = |half: Range<u64>| (half.start, Self::new(rest.extent.part(half)));
        halves.map_or(Recovery::Lost, |halves| Recovery::Halves(halves.map(half)))
    }
}
