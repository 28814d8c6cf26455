//! The database's file as each of several commits has it. Page tables are read only as far as they are needed.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::node::{Node, NodeId};
use crate::page_reader::PageReader;
use crate::page_table::{Pointer, Root, child_pointer, find_pointer, level_lengths};
use crate::units::Address;
use crate::volume::Volume;

const MAX_CACHED_NODES: usize = 4096;

pub(super) struct Files {
    reader: PageReader,
    /// Newest first.
    pub roots: Vec<Root>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// The pages of page tables, and all that are lost: a bad sector can take minutes to fail.
    pages: HashMap<Pointer, Option<Arc<[u8]>>>,
    nodes: HashMap<NodeId, Arc<Node>>,
    blocks: BTreeSet<Address>,
}

impl Files {
    pub fn new(volume: Arc<dyn Volume>, roots: Vec<Root>) -> Self {
        Self { reader: PageReader::new(volume), roots, seen: Mutex::default() }
    }

    /// The blocks of all pages that have been read.
    pub fn blocks_read(&self) -> Vec<Address> {
        self.seen.lock().blocks.iter().copied().collect()
    }

    fn read(&self, pointer: Pointer, keep: bool) -> Option<Arc<[u8]>> {
        if let Some(page) = self.seen.lock().pages.get(&pointer) {
            return page.clone();
        }
        let page = self.reader.read(pointer, false).page.map(|page| Arc::from(&*page));
        let mut seen = self.seen.lock();
        seen.blocks.extend(pointer.copies().filter(|_| page.is_some()));
        if keep || page.is_none() {
            seen.pages.insert(pointer, page.clone());
        }
        page
    }

    /// `None` if the page table is lost there.
    pub fn pointer(&self, commit: usize, level: usize, index: usize) -> Option<Pointer> {
        find_pointer(self.roots[commit], level, index, |pointer| self.read(pointer, true))
    }

    pub fn page(&self, commit: usize, index: usize) -> Option<Arc<[u8]>> {
        self.read(self.pointer(commit, 0, index)?, false)
    }

    pub fn pages(&self, commit: usize, pages: Range<usize>) -> Option<Box<[u8]>> {
        Some(pages.map(|index| self.page(commit, index)).collect::<Option<Vec<_>>>()?.concat().into())
    }

    pub fn node_in(&self, commit: usize, id: &NodeId) -> Option<Node> {
        Node::parse(id, self.pages(commit, id.first_page..id.first_page + id.pages)?)
    }

    /// Any commit's copy will do that has the node's checksum. Failing that, it is the commit's own, if that has a form.
    pub fn node(&self, commit: usize, id: &NodeId) -> Option<Arc<Node>> {
        if let Some(node) = self.seen.lock().nodes.get(id) {
            return Some(node.clone());
        }
        if !id.is_plausible() {
            return None;
        }
        let own = self.node_in(commit, id).map(Arc::new);
        let others = (0..self.roots.len()).filter_map(|other| self.node_in(other, id).map(Arc::new));
        let Some(node) = own.clone().into_iter().chain(others).find(|node| node.is_authentic) else { return own };
        let nodes = &mut self.seen.lock().nodes;
        if nodes.len() == MAX_CACHED_NODES {
            nodes.clear();
        }
        nodes.insert(*id, node.clone());
        Some(node)
    }

    /// Whether a page that the newest commit has written since `earlier` is lost. Each page read is taken off `budget`.
    pub fn has_lost_page_since(&self, earlier: usize, budget: &mut usize) -> bool {
        let lengths = level_lengths(self.roots[0].len_bytes);
        let mut pending = vec![(lengths.len() - 1, 0, self.roots[0].pointer)];
        while let Some((level, index, pointer)) = pending.pop().filter(|_| *budget > 0) {
            if pointer.is_null() || self.pointer(earlier, level, index) == Some(pointer) {
                continue;
            }
            *budget -= 1;
            match self.read(pointer, level > 0) {
                None if pointer.copies().any(|copy| self.reader.volume.is_online(copy.disk)) => return true,
                Some(page) if level > 0 => {
                    let children = Root::children_of(index).filter(|&child| child < lengths[level - 1]).rev();
                    pending.extend(children.map(|child| (level - 1, child, child_pointer(&page, child))));
                }
                _ => {}
            }
        }
        false
    }
}
