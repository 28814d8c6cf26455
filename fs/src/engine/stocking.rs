//! The threads that fill the cache device.

use std::ops::{ControlFlow, Range};

use pollster::block_on;
use tactfs_layout::cache::Source;
use tactfs_layout::inode::FileType;
use tactfs_layout::item::{Item, Key};
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_qos::request::{Class, Flow};

use super::shared::Engine;
use super::state::State;
use crate::error::Result;
use crate::flash::{Backlog, Rank};
use crate::read::{Copier, Stages, keepsakes, wake_disks_of};
use crate::step::{Event, until};
use crate::volume::METADATA_CLASS;

const STEP_BYTES: u64 = MIB;
const PAGES_AT_ONCE: usize = 1024;
const FILES_AT_ONCE: usize = 256;

impl Engine {
    /// Copies playing films ahead of their viewers.
    pub(super) fn run_stager(&self) {
        let (mut stages, mut copier) = (Stages::default(), Copier::new(self.0.flash.clone()));
        while self.tick() {
            while self.0.flash.takes(Rank::Film) && !self.lock().ledger.is_closed() {
                let (viewers, room_bytes) = {
                    let State { reads, inodes, .. } = &*self.lock();
                    reads.viewers(inodes)
                };
                let turns = stages.next_turns(self.0.clock.now_s(), &viewers, room_bytes);
                if turns.is_empty() {
                    break;
                }
                turns.into_iter().for_each(|(ino, range)| _ = self.copy_to_cache(&mut copier, ino, range, true));
            }
            copier.finish();
            if !self.0.flash.takes(Rank::Film) {
                stages = Stages::default();
            }
        }
    }

    fn copy_to_cache(&self, copier: &mut Copier, ino: Ino, range: Range<u64>, mut is_to_wake: bool) -> Result<()> {
        for start in range.clone().step_by(STEP_BYTES as usize) {
            copier.make_room();
            block_on(self.step(|state| {
                self.0.flash.handle_durable(state.ledger.durable_generation());
                let (file, members) = (state.inodes.file(state.inodes.pin_file(ino)?), &state.members);
                if copier.request(members, file, start..range.end.min(start + STEP_BYTES))
                    && std::mem::take(&mut is_to_wake)
                {
                    wake_disks_of(members, file, start);
                }
                Ok(())
            }))?;
        }
        Ok(())
    }

    /// Puts the metadata in the cache, and what it keeps of each file. It wakes no disk for that.
    pub(super) fn run_stocker(&self) {
        METADATA_CLASS.set(Class::Background(Flow(0)));
        let mut copier = Copier::new(self.0.flash.clone());
        while self.tick() {
            self.stock_pages();
            self.stock_changed_files(&mut copier);
            while self.may_stock() && self.stock_next_file(&mut copier).is_some() {}
            copier.finish();
            self.0.flash.end_round();
        }
    }

    fn may_stock(&self) -> bool {
        let is_awake = |state: &State| !state.ledger.is_closed() && !state.members.is_resting();
        self.0.flash.takes(Rank::Head) && is_awake(&self.lock())
    }

    fn stock_pages(&self) -> Option<()> {
        let (missed, mut next) = (self.0.flash.with_backlog(|backlog| backlog.missed_pages())??, Some(0));
        while let Some(first) = next {
            self.may_stock().then_some(())?;
            Copier::new(self.0.flash.clone()).make_room();
            next = self.0.store.stock_pages(first, PAGES_AT_ONCE);
        }
        self.0.flash.with_backlog(|backlog| backlog.make_up_pages(missed))
    }

    fn stock_changed_files(&self, copier: &mut Copier) {
        let mut first = Ino::ROOT;
        let batch = |first: Ino| {
            let files =
                |backlog: &mut Backlog| Vec::from_iter(backlog.changed().range(first..).take(FILES_AT_ONCE).copied());
            self.0.flash.with_backlog(files).filter(|files| !files.is_empty() && self.may_stock())
        };
        while let Some(mut files) = batch(first) {
            first = files.last().map_or(first, |last| Ino(last.0 + 1));
            let state = self.lock();
            files.retain(|&ino| state.is_at_rest(ino));
            drop(state);
            files.into_iter().for_each(|ino| self.stock(copier, ino));
        }
    }

    /// The next step of the walk over all files. `None` if there is none, or it has to wait.
    fn stock_next_file(&self, copier: &mut Copier) -> Option<()> {
        let (from, mut found) = (self.0.flash.with_backlog(|backlog| backlog.next_ino())??, None);
        let unborn = self.lock().ledger.next_ino();
        let scan = self.0.store.scan(Key::of_inodes_from(from), |item| {
            if let Item::Inode(ino, inode) = item {
                found = Some((ino, inode.kind() == FileType::RegularFile && inode.blocks > 0));
            }
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        // Metadata that cannot be read is passed over, one number at a time.
        let found = scan.map_or(Some((from, false)).filter(|_| from < unborn), |()| found);
        self.0.flash.drop_files(from..found.map_or(unborn, |(ino, has_data)| Ino(ino.0 + u64::from(!has_data))));
        found.filter(|&(_, has_data)| has_data).inspect(|&(ino, _)| self.stock(copier, ino));
        self.0.flash.with_backlog(|backlog| backlog.walk_on(from, found.map(|(ino, _)| Ino(ino.0 + 1))))
    }

    fn stock(&self, copier: &mut Copier, ino: Ino) {
        let flash = &self.0.flash;
        let parts = block_on(self.step(|state| {
            let (file, is_at_rest) = (state.inodes.file(state.inodes.pin_file(ino)?), state.is_at_rest(ino));
            flash.with_backlog(|backlog| if is_at_rest { backlog.take(ino) } else { backlog.note_changed(ino) });
            flash.drop_stale(ino, |source, blocks| {
                let mut extents = file.content.extents().overlapping(blocks.start * BLOCK..blocks.end * BLOCK);
                !extents.any(|(whole, extent)| Source::of(ino, whole.start, extent) == source)
            });
            Ok(if is_at_rest { keepsakes(file) } else { Vec::new() })
        }));
        match parts {
            Ok(parts) => _ = parts.into_iter().try_for_each(|(range, _)| self.copy_to_cache(copier, ino, range, false)),
            Err(_) => {
                flash.with_backlog(|backlog| backlog.take(ino));
                flash.drop_files(ino..Ino(ino.0 + 1));
            }
        }
        let (mut state, limit_bytes) = (self.lock(), self.0.budget.nodes_bytes());
        // A walk over a library loads maps faster than the housekeeper comes round.
        let durable = state.ledger.durable();
        state.inodes.note_unused(ino);
        let evicted = state.inodes.evict_closed(limit_bytes, durable);
        drop((state, evicted));
    }

    /// Returns once the cache has what it is to keep of the files that are settled now, as far as it may be written.
    pub(super) async fn await_stocking(&self) -> Result<()> {
        let (flash, round) = (&self.0.flash, self.0.flash.rounds());
        self.step(|_| until(!flash.is_attached() || flash.rounds() >= round + 2, Event::Tick)).await?;
        let give_up_s = self.0.clock.now_s() + 1.0;
        self.step(|_| until(flash.writing_bytes() == 0 || self.0.clock.now_s() > give_up_s, Event::Tick)).await
    }
}

impl State {
    /// Whether a file is settled, and all its changes are durable.
    fn is_at_rest(&self, ino: Ino) -> bool {
        !self.inodes.marks().unsettled().contains_key(&ino)
            && self.inodes.peek(ino).is_none_or(|node| node.changed_in() <= self.ledger.durable())
            && self.inodes.peek_file(ino).is_none_or(|file| !file.content.has_writer() || !keepsakes(file).is_empty())
    }
}
