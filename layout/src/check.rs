//! Checks every item of the metadata against the others, and works out the repairs.
//!
//! Inodes, directory entries and extents are the facts. Everything else, such as link counts, parent links and the maps of
//! used space and its owners, follows from them, so it is derived afresh and compared with what is stored.

mod namespace;
mod space;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use self::namespace::Namespace;
use self::space::Space;
use crate::allocator::Allocator;
use crate::batch::Batch;
use crate::error::Result;
use crate::inode::Inode;
use crate::item::{Counters, Item, Key, TIMES_PER_ITEM};
use crate::range_map::Span;
use crate::store::Store;
use crate::superblock::Pool;
use crate::units::{Ino, block_ceil, blocks_in};

#[derive(Default)]
pub struct Findings {
    pub problems: Vec<String>,
    /// Committing this cures all the problems.
    pub repairs: Batch,
    pub inodes: u64,
}

impl Findings {
    fn discard(&mut self, key: Key, problem: String) {
        self.problems.push(problem);
        self.repairs.delete(key);
    }

    fn correct(&mut self, item: &Item, problem: String) {
        self.problems.push(problem);
        self.repairs.put(item);
    }
}

/// An inode as stored, and as the other items say that it should be.
struct Checked {
    stored: Inode,
    derived: Inode,
}

/// How far the items of the inode being scanned have got.
#[derive(Default)]
struct Progress {
    extents_end: u64,
    unwritten_end: u64,
    seconds: usize,
    last_start: u64,
}

struct Checker {
    findings: Findings,
    inodes: BTreeMap<Ino, Checked>,
    progress: Progress,
    namespace: Namespace,
    space: Space,
    counters: Option<Counters>,
    unwritten_blocks: u64,
    unsettled: BTreeSet<Ino>,
}

/// Also returns an allocator that is right for committing the repairs, whatever the stored map of used space says.
pub fn check(store: &Store, pool: &Pool) -> Result<(Findings, Allocator)> {
    let mut checker = Checker {
        findings: Findings::default(),
        inodes: BTreeMap::new(),
        progress: Progress::default(),
        namespace: Namespace::default(),
        space: Space::new(pool, store.metadata_blocks()),
        counters: None,
        unwritten_blocks: 0,
        unsettled: BTreeSet::new(),
    };
    store.scan_bytes(Key(Vec::new())..Key(vec![0xFF; 9]), |key, value| {
        let (item, key) = (Item::decode(key, value), Key(key.to_vec()));
        match item {
            Ok(item) => checker.visit(key, item),
            Err(error) => checker.findings.discard(key, error.to_string()),
        }
        ControlFlow::Continue(())
    })?;
    Ok(checker.finish())
}

impl Checker {
    fn visit(&mut self, key: Key, item: Item) {
        match item {
            Item::Counters(counters) => self.counters = Some(counters),
            Item::Orphan(ino) => self.namespace.add_orphan(ino),
            Item::Unsettled(ino) => drop(self.unsettled.insert(ino)),
            Item::Used(_) | Item::Owner { .. } => self.space.add_stored(key, item),
            Item::Inode(ino, stored) => {
                self.progress = Progress::default();
                self.inodes.insert(ino, Checked { derived: Inode { blocks: 0, duration_ms: 0, ..stored.clone() }, stored });
            }
            item => {
                let ino = key.ino();
                if let Err(fault) = self.visit_part(ino, item) {
                    self.findings.discard(key, format!("inode {} has {fault}", ino.0));
                }
            }
        }
    }

    fn visit_part(&mut self, ino: Ino, item: Item) -> Result<(), &'static str> {
        let Checked { stored, derived } = self.inodes.get_mut(&ino).ok_or("an item but no record")?;
        let progress = &mut self.progress;
        let require = |condition: bool, fault: &'static str| if condition { Ok(()) } else { Err(fault) };
        match item {
            Item::Parent(_, link) => self.namespace.add_parent(ino, link),
            Item::Entry { link, ino, kind, name } => {
                require(stored.is_directory(), "an entry but is no directory")?;
                require(self.namespace.add_entry(link, ino, kind, name), "two entries of one name")?;
                derived.next_cookie = derived.next_cookie.max(link.cookie + 1);
            }
            Item::Extent { offset, extent, .. } => {
                let range = offset..offset + extent.span();
                require(stored.is_file(), "an extent but is no file")?;
                require(offset >= progress.extents_end, "extents that overlap")?;
                self.space.add_extent(ino, offset, &extent)?;
                progress.extents_end = block_ceil(range.end);
                derived.size = derived.size.max(range.end);
                derived.blocks += blocks_in(&range);
            }
            Item::Unwritten { range, .. } => {
                require(stored.is_file() && range.start >= progress.unwritten_end, "a misplaced preallocation")?;
                progress.unwritten_end = range.end;
                derived.blocks += blocks_in(&range);
                self.unwritten_blocks += blocks_in(&range);
            }
            Item::Times { index, starts, .. } => {
                let follows = index.checked_mul(TIMES_PER_ITEM) == Some(progress.seconds);
                let rises = starts.is_sorted() && starts.first().is_some_and(|&first| first >= progress.last_start);
                require(stored.is_file() && follows && rises, "a time map that is out of order")?;
                (progress.seconds, progress.last_start) = (progress.seconds + starts.len(), starts[starts.len() - 1]);
                derived.duration_ms = stored.duration_ms.max(1);
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> (Findings, Allocator) {
        let Self { mut findings, mut inodes, namespace, space, counters, unwritten_blocks, unsettled, .. } = self;
        namespace.finish(&mut inodes, &mut findings);
        let allocator = space.finish(&mut findings);
        for ino in unsettled.into_iter().filter(|ino| inodes.get(ino).is_none_or(|inode| !inode.stored.is_file())) {
            findings.discard(Key::unsettled(ino), format!("inode {} is to be re-cut but is no file", ino.0));
        }
        let next_ino = Ino(inodes.last_key_value().map_or(0, |(ino, _)| ino.0.saturating_add(1)));
        let next_ino = counters.map_or(next_ino, |counters| counters.next_ino.max(next_ino));
        findings.inodes = inodes.len() as u64;
        let derived = Counters { next_ino, inodes: findings.inodes, unwritten_blocks };
        if counters != Some(derived) {
            findings.correct(&Item::Counters(derived), format!("the counters are {counters:?}, not {derived:?}"));
        }
        for (ino, Checked { stored, derived }) in inodes.into_iter().filter(|(_, inode)| inode.stored != inode.derived) {
            let summary = |inode: &Inode| format!("{} links, {} bytes, {} blocks", inode.links, inode.size, inode.blocks);
            let problem = format!("the record of inode {} ({}) should say {}", ino.0, summary(&stored), summary(&derived));
            findings.correct(&Item::Inode(ino, derived), problem);
        }
        (findings, allocator)
    }
}
