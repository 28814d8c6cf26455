//! The space of one disk.
//!
//! Each tenant allocates from a window of its own, so files written at the same time do not interleave. Windows exist only
//! in memory and still count as free: they are given up when space runs short. Large files fill a disk from its fast outer
//! edge; metadata and small files start at mid-stroke, where the arm is never far away.

use std::collections::HashMap;
use std::ops::Range;

use super::free_runs::FreeRuns;
use super::tenant::{MetadataUse, Tenant};
use crate::plots::Home;
use crate::range_map::RangeMap;
use crate::superblock::{Member, Standing};
use crate::units::{BLOCK, MIB};

/// How much metadata to plan for: one block for this many of the pool.
pub const BLOCKS_PER_METADATA_BLOCK: u64 = 256;
pub(super) const MIB_BLOCKS: u64 = MIB / BLOCK;

/// A window of a download, which is filled in any order.
struct Plot {
    start: u64,
    untaken: RangeMap<u64>,
}

pub(super) struct Disk {
    pub member: Member,
    pub online: bool,
    /// It is leaving, and the others have all that it had.
    pub is_let_go: bool,
    /// Equal for disks that fail together.
    pub domain: usize,
    free: FreeRuns,
    windows: HashMap<Tenant, Range<u64>>,
    /// By the offset in the file at which each begins.
    plots: HashMap<Tenant, HashMap<u64, Plot>>,
    /// With the windows and the plots.
    pub free_blocks: u64,
    pub metadata_blocks: u64,
    /// Between the ends of the halves, but kept for superblocks.
    outpost_blocks: u64,
    /// Kept for metadata to grow into, so that the free space reported is what data can really use.
    pub metadata_allowance: u64,
    /// What the metadata must still be able to grow by, however much of its allowance it has used.
    pub metadata_owed: u64,
}

impl Disk {
    pub fn new(member: &Member) -> Self {
        let (free, windows, plots) = Default::default();
        let mut disk = Self {
            member: member.clone(),
            online: true,
            is_let_go: false,
            domain: 0,
            free,
            windows,
            plots,
            free_blocks: 0,
            metadata_blocks: 0,
            outpost_blocks: 0,
            metadata_allowance: 0,
            metadata_owed: 0,
        };
        member.usable().into_iter().for_each(|half| disk.release(half));
        disk
    }

    pub fn update(&mut self, member: &Member, pool_blocks: u64) {
        self.member = member.clone();
        self.is_let_go &= member.standing != Standing::Active;
        let allowance = (pool_blocks / BLOCKS_PER_METADATA_BLOCK).clamp(2 * MIB_BLOCKS, member.blocks / 8);
        self.metadata_allowance = if member.holds_metadata { allowance } else { 0 };
    }

    pub fn set_aside(&mut self, outpost: Range<u64>) {
        self.outpost_blocks = outpost.end - outpost.start;
        self.mark(outpost);
    }

    fn usable_blocks(&self) -> u64 {
        self.member.usable().iter().map(|half| half.end - half.start).sum::<u64>() - self.outpost_blocks
    }

    pub fn memory_bytes(&self) -> u64 {
        self.free.memory_bytes()
    }

    /// Without the windows and the plots.
    pub fn free_runs(&self) -> &FreeRuns {
        &self.free
    }

    pub fn used_blocks(&self) -> u64 {
        self.usable_blocks() - self.free_blocks
    }

    /// Always kept from file data, so that a full pool can still commit and delete, whichever disks are left to do it.
    pub fn working_reserve(&self) -> u64 {
        // A metadata disk does fill with metadata, and may then have to take a pass of pages that a survey rewrites.
        let least_mib = if self.member.holds_data { 8 } else { 24 };
        (self.member.blocks / 128).clamp(least_mib * MIB_BLOCKS, 1024 * MIB_BLOCKS)
    }

    /// Whether too little of the reserve is left for anything but deleting.
    pub fn is_short(&self) -> bool {
        self.free_blocks < self.working_reserve() * 3 / 4
    }

    pub fn is_writable(&self) -> bool {
        self.online && self.member.standing == Standing::Active
    }

    pub fn takes_data(&self) -> bool {
        self.is_writable() && self.member.holds_data
    }

    /// What new data may not take.
    pub fn kept_blocks(&self) -> u64 {
        let unspent = self.metadata_allowance.saturating_sub(self.metadata_blocks);
        self.working_reserve() + if self.member.holds_metadata { unspent.max(self.metadata_owed) } else { 0 }
    }

    /// What no write may count on.
    pub fn last_blocks(&self) -> u64 {
        self.working_reserve() * 3 / 8
    }

    pub fn room_for_data(&self) -> u64 {
        if self.takes_data() { self.free_blocks.saturating_sub(self.kept_blocks()) } else { 0 }
    }

    /// What data that has been accepted may take if it must.
    pub fn placeable_blocks(&self) -> u64 {
        if self.takes_data() { self.free_blocks.saturating_sub(self.working_reserve() / 4) } else { 0 }
    }

    /// The room for data if it were empty.
    pub fn capacity(&self) -> u64 {
        if self.takes_data() { self.usable_blocks() - self.working_reserve() - self.metadata_allowance } else { 0 }
    }

    /// The part of the disk from its first used block to its last.
    pub fn occupied(&self) -> Range<u64> {
        let [outer, inner] = self.member.usable();
        let start = self.free.containing(outer.start).map_or(outer.start, |free| free.end);
        start..self.free.containing(inner.end - 1).map_or(inner.end, |free| free.start)
    }

    /// Marks blocks as used, unless some of them are not free.
    pub fn mark(&mut self, blocks: Range<u64>) -> bool {
        let taken = self.free.take(blocks.clone());
        self.free_blocks -= if taken { blocks.end - blocks.start } else { 0 };
        taken
    }

    pub fn release(&mut self, blocks: Range<u64>) {
        self.free_blocks += blocks.end - blocks.start;
        self.free.give(blocks);
    }

    pub fn close_window(&mut self, tenant: Tenant) {
        self.free.give(self.windows.remove(&tenant).unwrap_or_default());
        self.close_plots(tenant);
    }

    fn close_plots(&mut self, tenant: Tenant) {
        for plot in self.plots.remove(&tenant).into_iter().flat_map(HashMap::into_values) {
            plot.untaken.iter().for_each(|(blocks, _)| self.free.give(blocks));
        }
    }

    /// `start` is given for one that has been closed. Plots may keep no more than half of the free space from others.
    fn open_plot(&mut self, start: Option<u64>, blocks: u64) -> Option<Plot> {
        let plots = self.plots.values().flat_map(HashMap::values);
        let kept_blocks: u64 = plots.flat_map(|plot| plot.untaken.iter()).map(|(_, blocks)| blocks).sum();
        let may_keep = kept_blocks + blocks <= self.free_blocks / 2;
        let start = start.or_else(|| Some(self.free.find(0, blocks).filter(|_| may_keep)?.start))?;
        let mut plot = Plot { start, untaken: RangeMap::default() };
        if may_keep {
            let parts = self.free.take_within(start..start + blocks);
            parts.into_iter().for_each(|part| plot.untaken.insert(part.start, part.end - part.start));
        }
        Some(plot)
    }

    /// Takes the blocks at `home` if they are free. Of a plot that has been closed, only `start` knows where it was.
    pub fn allocate_in_plot(
        &mut self,
        tenant: Tenant,
        home: &Home,
        blocks: u64,
        start: impl FnOnce() -> Option<u64>,
    ) -> Option<Range<u64>> {
        let mut plot = (self.plots.get_mut(&tenant).and_then(|plots| plots.remove(&home.section.start)))
            .or_else(|| self.open_plot(start(), home.plot_blocks))?;
        let wanted = plot.start + home.block..plot.start + home.block + blocks;
        let is_kept = plot.untaken.gaps(wanted.clone()).is_empty();
        if is_kept {
            plot.untaken.remove(wanted.clone());
        }
        self.plots.entry(tenant).or_default().insert(home.section.start, plot);
        (is_kept || self.free.take(wanted.clone())).then_some(wanted).inspect(|_| self.free_blocks -= blocks)
    }

    /// How long a new window should be, and the shortest gap worth starting one in.
    fn window_blocks(&self, tenant: Tenant) -> (u64, u64) {
        let (longest, shortest) = match tenant {
            Tenant::File(..) => (256 * MIB_BLOCKS, 32 * MIB_BLOCKS),
            Tenant::SmallFiles => (128 * MIB_BLOCKS, MIB_BLOCKS),
            Tenant::Metadata(MetadataUse::Pages) => (32 * MIB_BLOCKS, MIB_BLOCKS / 4),
            Tenant::Metadata(MetadataUse::Table) => (4 * MIB_BLOCKS, MIB_BLOCKS / 4),
        };
        let wanted = longest.min(self.free_blocks / 16);
        (wanted, shortest.min(wanted))
    }

    /// Takes `blocks` adjoining blocks, or as many as adjoin anywhere.
    pub fn allocate(&mut self, tenant: Tenant, blocks: u64, after: Option<u64>) -> Option<Range<u64>> {
        let mut window = self.windows.remove(&tenant).unwrap_or_default();
        if window.end - window.start < blocks {
            let after = if window.end > 0 { Some(window.start) } else { after };
            self.free.give(window);
            window = self.open_window(tenant, blocks, after)?;
        }
        let taken = window.start..window.end.min(window.start + blocks);
        self.windows.insert(tenant, taken.end..window.end);
        self.free_blocks -= taken.end - taken.start;
        Some(taken)
    }

    fn open_window(&mut self, tenant: Tenant, blocks: u64, after: Option<u64>) -> Option<Range<u64>> {
        let (wanted, shortest) = self.window_blocks(tenant);
        let is_file = matches!(tenant, Tenant::File(..));
        // Metadata frees what it leaves behind, so it goes back to mid-stroke instead of creeping on.
        let after = after.filter(|_| !matches!(tenant, Tenant::Metadata(_)));
        let goal = if is_file { 0 } else { self.member.usable()[1].start };
        let in_place = after.and_then(|block| self.free.containing(block).map(|run| block..run.end));
        let mut gap = in_place
            .filter(|run| run.end - run.start >= blocks)
            .or_else(|| self.free.find(goal, shortest.max(blocks)))
            .or_else(|| self.free.find(goal, blocks));
        if gap.is_none() {
            self.windows.drain().for_each(|(_, window)| self.free.give(window));
            Vec::from_iter(self.plots.keys().copied()).into_iter().for_each(|tenant| self.close_plots(tenant));
            gap = self.free.find(goal, blocks).or_else(|| self.free.longest());
        }
        let gap = gap?;
        let window = gap.start..gap.end.min(gap.start + wanted.max(blocks));
        self.free.take(window.clone());
        Some(window)
    }
}
