//! The way of a survey: through the metadata's pages, and then through the files. The store is read with no lock held.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use tactfs_layout::allocator::Allocator;
use tactfs_layout::item::{Item, Key, Survey};
use tactfs_layout::store::{PageTally, Store};
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{DiskId, Ino};

use super::upkeep::SurveyRequest;
use crate::error::Result;
use crate::volume::Members;

const PAGES_PER_PASS: usize = 2048;
const ITEMS_PER_SCAN: usize = 2048;

/// The next small part of a survey.
pub(crate) enum Stage {
    Begin,
    Pages(usize),
    Visit(Ino),
    FindFiles(Ino),
    End,
}

/// Which disks the metadata's pages should be on.
pub(crate) struct PageRules {
    sound: Vec<DiskId>,
    leaving: Vec<DiskId>,
    preferred: Vec<DiskId>,
    mirrors: usize,
}

impl PageRules {
    pub fn new(members: &Members, allocator: &Allocator) -> Self {
        let all = (0..).map(DiskId).zip(&members.pool().members);
        let (active, leaving): (Vec<_>, Vec<_>) = all.partition(|(_, member)| member.standing == Standing::Active);
        Self {
            sound: active.into_iter().map(|(disk, _)| disk).filter(|&disk| !members.is_offline(disk)).collect(),
            leaving: leaving.into_iter().map(|(disk, _)| disk).collect(),
            preferred: allocator.preferred_mirrors(),
            mirrors: allocator.mirrors().len(),
        }
    }

    fn are_broken_by(&self, disks: &[DiskId]) -> bool {
        disks.iter().filter(|disk| self.sound.contains(disk)).count() < self.mirrors
            || self.preferred.iter().any(|mirror| !disks.contains(mirror))
            || disks.iter().any(|disk| self.leaving.contains(disk))
    }
}

/// What of a survey is not worth recording.
#[derive(Default)]
pub(crate) struct Cursor {
    request: Option<SurveyRequest>,
    next_page: Option<usize>,
    files: VecDeque<Ino>,
    /// Where the next scan for files starts.
    next_ino: Option<Ino>,
}

impl Cursor {
    pub fn advance(&mut self, request: SurveyRequest, survey: Survey) -> Stage {
        if self.request != Some(request) {
            let next_ino = Some(Ino(survey.next_ino).max(Ino::ROOT));
            *self = Self { request: Some(request), next_page: Some(0), files: VecDeque::new(), next_ino };
            return Stage::Begin;
        }
        (self.next_page.map(Stage::Pages))
            .or_else(|| self.files.pop_front().map(Stage::Visit))
            .or_else(|| self.next_ino.take().map(Stage::FindFiles))
            .unwrap_or(Stage::End)
    }

    pub fn tend_pages(&mut self, store: &Store, first: usize, rules: &PageRules) -> PageTally {
        let tally = store.tend_pages(first, PAGES_PER_PASS, &|disks| rules.are_broken_by(disks));
        self.next_page = tally.next;
        tally
    }

    /// No inode is as great as `end`.
    pub fn find_files(&mut self, store: &Store, first: Ino, end: Ino) -> Result<()> {
        let (mut items, mut latest) = (0, first);
        let scan = store.scan(Key::of_inodes_from(first), |item| {
            items += 1;
            if let Item::Inode(ino, inode) = item {
                latest = ino;
                self.files.extend((inode.is_file() && inode.blocks > 0).then_some(ino));
            }
            if items < ITEMS_PER_SCAN { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        // After a lost page, the scan goes on from each following inode until one can be reached.
        let has_more = (items == ITEMS_PER_SCAN || scan.is_err()) && latest < end;
        self.next_ino = has_more.then_some(Ino(latest.0 + 1));
        Ok(scan?)
    }
}
