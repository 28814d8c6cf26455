//! Moves dirty data to the disks: places it, writes it, and only then makes it part of the file's extents.
//!
//! A file's jobs take effect in the order in which they were started, so newer data always wins and the stored size never
//! runs ahead of the data.

use std::io;
use std::ops::Range;

use tactfs_layout::allocator::Tenant;
use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::{Extent, ExtentMap, MAX_EXTENT_BYTES};
use tactfs_layout::inode::Stripe;
use tactfs_layout::placement::{Cutting, Plan, SMALL_FILE_BYTES};
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{BLOCK, DiskId, Ino, MIB, Run, block_ceil, blocks_in};
use tactfs_qos::request::{Class, Flow, PIECE_BYTES, Ticket};

use crate::cache::Piece;
use crate::content::Content;
use crate::engine::Engine;
use crate::error::Error;
use crate::handle::Handle;
use crate::state::{Event, State, Step};

const JOB_BYTES: u64 = 8 * MIB;
/// Small files share a flow, so that neighbours go to the disk as one write.
const SMALL_FILES_FLOW: Flow = Flow(u64::MAX);
/// Keeps the flows of files apart from those of handles.
const FILE_FLOWS: u64 = 1 << 63;
/// How far back to look for where the file's data ends on a disk.
const PREDECESSOR_EXTENTS: usize = 256;

pub(crate) struct Job {
    pub id: u64,
    /// Shrinks if the file is truncated or punched meanwhile.
    pub data: RangeMap<Slice>,
    places: Vec<(Range<u64>, Run)>,
    class: Class,
    tickets: Vec<(DiskId, Ticket)>,
    extents: Vec<(u64, Extent)>,
    /// The writes, and the computing of the checksums.
    unfinished_tasks: usize,
}

impl Job {
    pub fn blocks(&self) -> u64 {
        self.places.iter().map(|(_, run)| run.blocks).sum()
    }
}

fn slices(data: &RangeMap<Slice>, range: Range<u64>) -> Vec<Slice> {
    data.parts(range).map(|(_, slice)| slice).collect()
}

/// The block after the file's nearest data before `offset` on `disk`.
fn predecessor(content: &Content, offset: u64, disk: DiskId) -> Option<u64> {
    let writing = content.jobs.iter().rev().flat_map(|job| job.places.iter().rev());
    let writing = writing.filter(|(range, _)| range.start < offset).map(|(_, run)| *run);
    let stored = content.extents.overlapping(0..offset).rev().flat_map(|(_, extent)| extent.stored());
    writing.chain(stored).take(PREDECESSOR_EXTENTS).find(|run| run.start.disk == disk).map(|run| run.end().block)
}

impl State {
    /// Where a file's data belongs, by what is known of it now.
    pub fn plan(&mut self, ino: Ino) -> Step<Plan<'_>> {
        let node = self.nodes.whole(ino)?;
        let content = node.content().ok_or(Error::Invalid("it is not a regular file"))?;
        let cutting = match content.timing.cutting(&node.inode) {
            // A recording is small only because it has just begun.
            timed @ (Cutting::Seconds(_) | Cutting::ConstantRate { .. }) if content.writers > 0 => timed,
            _ if node.inode.size < SMALL_FILE_BYTES => Cutting::Small { directory: node.parent() },
            cutting => cutting,
        };
        Ok(Plan { ino, cutting, stripe: node.inode.settings.stripe, disks: self.allocator.data_disks() })
    }

    /// The disk that all of a file belongs on, if it is not spread.
    pub fn only_disk(&mut self, ino: Ino) -> Step<Option<DiskId>> {
        let plan = self.plan(ino)?;
        let is_spread = plan.stripe != Some(Stripe::OneDisk) && plan.tenant() != Tenant::SmallFiles;
        Ok((!is_spread).then(|| plan.unit_at(0).disk))
    }

    /// Starts writing the file's dirty data before `end`, which is on a block boundary or past the end of the file.
    pub fn start_jobs(&mut self, ino: Ino, end: u64) -> Step<()> {
        loop {
            self.check_writable()?;
            let places = self.place(ino, end)?;
            let (_, content) = self.nodes.file(ino)?;
            if places.is_empty() {
                if content.writers == 0 && content.fresh.is_empty() && self.unsettled.recutting != Some(ino) {
                    self.allocator.close_windows(ino);
                }
                return Ok(());
            }
            self.start_job(ino, places)?;
        }
    }

    /// Chooses the places for about one job's worth of dirty data.
    fn place(&mut self, ino: Ino, end: u64) -> Step<Vec<(Range<u64>, Run)>> {
        let (mut places, mut from, mut bytes) = (Vec::new(), 0, 0);
        while bytes < JOB_BYTES {
            let (_, content) = self.nodes.file(ino)?;
            let Some((first, _)) = content.fresh.overlapping(from..end).next() else { break };
            let start = first.start.max(from);
            let plan = self.plan(ino)?;
            let (unit, tenant) = (plan.unit_at(start), plan.tenant());
            let (_, content) = self.nodes.file(ino)?;
            let limit = unit.range.end.min(end).min(start + MAX_EXTENT_BYTES);
            let range = start..content.fresh.gaps(start..limit).first().map_or(limit, |gap| gap.start);
            let after = |disk: DiskId| predecessor(content, start, disk).filter(|_| tenant != Tenant::SmallFiles);
            let Some(run) = self.allocator.allocate_data(tenant, (unit.disk, unit.turn), blocks_in(&range), after)
            else {
                self.halt(&"no space is left for data that was accepted");
                return Err(Error::NoSpace.into());
            };
            from = range.end.min(start + run.blocks * BLOCK);
            bytes += run.blocks * BLOCK;
            places.push((start..from, run));
        }
        Ok(places)
    }

    fn start_job(&mut self, ino: Ino, places: Vec<(Range<u64>, Run)>) -> Step<()> {
        let id = self.next_serial();
        let is_small = self.plan(ino)?.tenant() == Tenant::SmallFiles;
        let class = Class::Bulk(if is_small { SMALL_FILES_FLOW } else { Flow(FILE_FLOWS | ino.0) });
        let (_, content) = self.nodes.file(ino)?;
        let mut data = RangeMap::default();
        for (range, run) in &places {
            content.fresh.parts(range.clone()).for_each(|(offset, slice)| data.insert(offset, slice));
            content.fresh.remove(range.clone());
            content.fresh_blocks -= run.blocks;
            self.write_back.promised_blocks -= run.blocks;
            self.write_back.writing_blocks += run.blocks;
        }

        let (mut tickets, mut unfinished_tasks) = (Vec::new(), 1);
        for (range, run) in &places {
            for start in range.clone().step_by(PIECE_BYTES as usize) {
                let piece = slices(&data, start..range.end.min(start + PIECE_BYTES));
                let done = self.callback(move |engine, result| engine.lock().finish_task(ino, id, result));
                let at = run.start.plus((start - range.start) / BLOCK);
                tickets.extend(self.disks[at.disk].write(at, piece, class, done).map(|ticket| (at.disk, ticket)));
                unfinished_tasks += 1;
            }
        }
        let unsummed: Vec<_> =
            places.iter().map(|(range, run)| (range.start, run.start, slices(&data, range.clone()))).collect();
        self.callback(move |engine: Engine, ()| {
            let extents = unsummed.into_iter().map(|(offset, at, data)| (offset, Extent::new(&[at], &data))).collect();
            let mut state = engine.lock();
            if let Some(job) = state.job(ino, id) {
                job.extents = extents;
            }
            state.finish_task(ino, id, Ok(()));
        })(());
        let job = Job { id, data, places, class, tickets, extents: Vec::new(), unfinished_tasks };
        self.nodes.file(ino)?.1.jobs.push_back(job);
        Ok(())
    }

    /// Raises a file's writes to the interactive class, because someone waits for them.
    pub fn hurry_jobs(&mut self, ino: Ino) -> Step<()> {
        for job in self.nodes.file(ino)?.1.jobs.iter_mut().filter(|job| Class::Interactive.outranks(job.class)) {
            job.class = Class::Interactive;
            job.tickets.iter().for_each(|&(disk, ticket)| self.disks[disk].promote(ticket, Class::Interactive));
        }
        Ok(())
    }

    fn job(&mut self, ino: Ino, id: u64) -> Option<&mut Job> {
        self.nodes.file(ino).ok()?.1.jobs.iter_mut().find(|job| job.id == id)
    }

    fn finish_task(&mut self, ino: Ino, id: u64, result: io::Result<()>) {
        if let Err(error) = result {
            // The job never ends, so its data stays readable and `fsync` fails.
            return self.halt(&error);
        }
        if let Some(job) = self.job(ino, id) {
            job.unfinished_tasks -= 1;
        }
        while let Ok((_, content)) = self.nodes.file(ino)
            && let Some(job) = content.jobs.pop_front_if(|job| job.unfinished_tasks == 0)
        {
            self.write_back.writing_blocks -= job.blocks();
            _ = self.install(ino, job);
            self.waiters.wake(Event::Written);
        }
    }

    fn install(&mut self, ino: Ino, job: Job) -> Step<()> {
        job.places.iter().for_each(|(_, run)| self.ledger.batch.claim(*run));
        let mut written = ExtentMap::default();
        job.extents.into_iter().for_each(|(offset, extent)| written.insert(offset, extent));
        for voided in job.places.iter().flat_map(|(range, _)| job.data.gaps(range.clone())) {
            while let Some((was, former)) = written.cut_first(voided.clone()) {
                written.released_by(was.start, &former).into_iter().for_each(|run| self.ledger.batch.free(run));
            }
        }
        for (range, extent) in written.iter() {
            let blocks = range.start..block_ceil(range.end);
            self.cut_extents(ino, blocks.clone())?;
            self.invalidate(ino, blocks);
            self.ledger.batch.put_extent(ino, range.start, extent);
            let (inode, content) = self.nodes.file(ino)?;
            inode.blocks += blocks_in(&range);
            content.extents.insert(range.start, extent.clone());
            let node = self.nodes.head(ino)?;
            node.stored_size = node.stored_size.max(range.end);
        }
        self.keep_in_cache(ino, &job.data);
        self.catch_up_size(ino)?;
        self.mark_changed(ino);
        Ok(())
    }

    /// Keeps written data for the file's readers, and a last partial block for the next append.
    fn keep_in_cache(&mut self, ino: Ino, data: &RangeMap<Slice>) {
        let is_read = self.handles.range(Handle::all_of(ino)).any(|(_, open)| open.reader.has_read());
        let is_written = self.nodes.peek_content(ino).is_some_and(|content| content.writers > 0);
        for (range, slice) in data.iter() {
            slice.discharge();
            if is_read || (is_written && !slice.span().is_multiple_of(BLOCK)) {
                self.cache.insert(ino, range.start, Piece::Ready(slice.clone()));
            }
        }
    }

    /// Once no data is waiting, what the size covers beyond the data is a hole that the user made.
    pub fn catch_up_size(&mut self, ino: Ino) -> Step<()> {
        let node = self.nodes.whole(ino)?;
        if !node.content().is_some_and(Content::is_dirty) {
            node.stored_size = node.inode.size;
        }
        Ok(())
    }
}
