//! Moves dirty data to the disks: places it, writes and flushes it, and only then makes it part of the file's extents.
//!
//! A file's jobs take effect in the order in which they were started, so newer data always wins and the stored size never
//! runs ahead of the data. The data stays in memory until then, so if a disk fails, the job starts again on the others.

use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::{Extent, ExtentMap};
use tactfs_layout::range_map::{RangeMap, Span};
use tactfs_layout::units::{Address, BLOCK, DiskId, Ino, MIB, block_ceil, blocks_in};
use tactfs_qos::request::{Class, Flow, PIECE_BYTES, Ticket};

use crate::cache::Piece;
use crate::content::Content;
use crate::engine::Engine;
use crate::handle::Handle;
use crate::place::Place;
use crate::state::{Event, State, Step};

const JOB_BYTES: u64 = 8 * MIB;
/// Small files share a flow, so that neighbours go to the disk as one write.
const SMALL_FILES_FLOW: Flow = Flow(u64::MAX);
/// Keeps the flows of files apart from those of handles.
const FILE_FLOWS: u64 = 1 << 63;

pub(crate) struct Job {
    pub id: u64,
    /// Shrinks if the file is truncated or punched meanwhile.
    pub data: RangeMap<Slice>,
    pub blocks: u64,
    pub places: Vec<Place>,
    /// A size that the file had when this job left no data unplaced. It covers holes at the end.
    pub size: u64,
    class: Class,
    tickets: Vec<(DiskId, Ticket)>,
    extents: Vec<(u64, Extent)>,
    /// The writes, and the computing of the checksums.
    unfinished_tasks: usize,
    failed: bool,
}

fn slices(data: &RangeMap<Slice>, range: Range<u64>) -> Vec<Slice> {
    data.parts(range).map(|(_, slice)| slice).collect()
}

impl State {
    /// Starts writing the file's dirty data before `end`, which is on a block boundary or past the end of the file.
    pub fn start_jobs(&mut self, ino: Ino, end: u64) -> Step<()> {
        loop {
            self.check_writable()?;
            let fresh = std::mem::take(&mut self.nodes.file(ino)?.1.fresh);
            let places = self.place(ino, &fresh, end, JOB_BYTES);
            self.nodes.file(ino)?.1.fresh = fresh;
            let places = places?;
            if places.is_empty() {
                let (inode, content) = self.nodes.file(ino)?;
                if let Some(last) = content.jobs.back_mut().filter(|_| content.fresh.is_empty()) {
                    last.size = inode.size;
                }
                self.close_windows_if_done(ino);
                return Ok(());
            }
            self.start_job(ino, places)?;
        }
    }

    fn start_job(&mut self, ino: Ino, places: Vec<Place>) -> Step<()> {
        let flow = if self.plan(ino)?.is_small() { SMALL_FILES_FLOW } else { Flow(FILE_FLOWS | ino.0) };
        let (id, class) = (self.next_serial(), self.recording_class(ino).unwrap_or(Class::Bulk(flow)));
        let (inode, content) = self.nodes.file(ino)?;
        let (mut data, blocks) = (RangeMap::default(), places.iter().map(|place| blocks_in(&place.range)).sum());
        for Place { range, .. } in &places {
            content.fresh.parts(range.clone()).for_each(|(offset, slice)| data.insert(offset, slice));
            content.fresh.remove(range.clone());
        }
        content.fresh_blocks -= blocks;
        self.write_back.promised_blocks -= blocks * inode.copies(self.pool.copies);
        self.write_back.writing_blocks += blocks;
        let (size, tickets, extents, unfinished_tasks, failed) = Default::default();
        let mut job = Job { id, data, blocks, places, size, class, tickets, extents, unfinished_tasks, failed };
        self.submit(ino, &mut job);
        self.nodes.file(ino)?.1.jobs.push_back(job);
        Ok(())
    }

    fn submit(&self, ino: Ino, job: &mut Job) {
        let id = job.id;
        (job.tickets, job.unfinished_tasks, job.failed) = (Vec::new(), 1, false);
        let mut unsummed = Vec::new();
        for Place { range, runs } in &job.places {
            for (run, start) in
                runs.iter().flat_map(|run| range.clone().step_by(PIECE_BYTES as usize).map(move |start| (run, start)))
            {
                let piece = slices(&job.data, start..range.end.min(start + PIECE_BYTES));
                let done = self.callback(move |engine, result: std::io::Result<()>| {
                    engine.lock().finish_task(ino, id, |job| job.failed |= result.is_err());
                });
                let at = run.start.plus((start - range.start) / BLOCK);
                job.tickets.extend(
                    self.disks.get(at.disk).write(at, piece, job.class, true, done).map(|ticket| (at.disk, ticket)),
                );
                job.unfinished_tasks += 1;
            }
            let copies: Vec<Address> = runs.iter().map(|run| run.start).collect();
            unsummed.push((range.start, copies, slices(&job.data, range.clone())));
        }
        self.callback(move |engine: Engine, ()| {
            let extents =
                unsummed.into_iter().map(|(offset, copies, data)| (offset, Extent::new(&copies, &data))).collect();
            engine.lock().finish_task(ino, id, |job| job.extents = extents);
        })(());
    }

    /// Moves a file's writes to the interactive class, because someone waits for them.
    pub fn hurry_jobs(&mut self, ino: Ino) {
        if self.nodes.peek_content(ino).is_some()
            && let Ok((_, content)) = self.nodes.file(ino)
        {
            for job in content.jobs.iter_mut().filter(|job| job.class != Class::Interactive) {
                job.class = Class::Interactive;
                job.tickets.iter().for_each(|&(disk, ticket)| self.disks.get(disk).hurry_write(ticket));
            }
        }
    }

    fn finish_task(&mut self, ino: Ino, id: u64, record: impl FnOnce(&mut Job)) {
        if let Some(job) =
            self.nodes.file(ino).ok().and_then(|(_, content)| content.jobs.iter_mut().find(|job| job.id == id))
        {
            job.unfinished_tasks -= 1;
            record(job);
        }
        while let Ok((_, content)) = self.nodes.file(ino)
            && let Some(job) = content.jobs.pop_front_if(|job| job.unfinished_tasks == 0)
        {
            if job.failed {
                return self.restart(ino, job);
            }
            self.write_back.writing_blocks -= job.blocks;
            _ = self.install(ino, job);
            self.waiters.wake(Event::Written);
        }
    }

    /// If no disk can take it, the pool halts and the job stays, so that its data can still be read and `fsync` fails.
    fn restart(&mut self, ino: Ino, mut job: Job) {
        self.notice_failures();
        job.places.drain(..).flat_map(|place| place.runs).for_each(|run| self.allocator.release_data(run));
        if self.check_writable().is_ok()
            && let Ok(places) = self.place(ino, &job.data, u64::MAX, u64::MAX)
        {
            job.places = places;
            self.submit(ino, &mut job);
        }
        if let Ok((_, content)) = self.nodes.file(ino) {
            content.jobs.push_front(job);
        }
    }

    fn install(&mut self, ino: Ino, job: Job) -> Step<()> {
        job.places.iter().flat_map(|place| &place.runs).for_each(|run| self.ledger.batch.claim(*run));
        let mut written = ExtentMap::default();
        job.extents.into_iter().for_each(|(offset, extent)| written.insert(offset, extent));
        for voided in job.places.iter().flat_map(|place| job.data.gaps(place.range.clone())) {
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
        let node = self.nodes.head(ino)?;
        node.stored_size = node.stored_size.max(job.size);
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
