//! Checks every item of the metadata against the others, and works out the repairs.
//!
//! Inodes, directory entries and extents are the facts. Everything else, such as link counts, parent links and the maps of
//! used space and its owners, follows from them, so it is derived afresh and compared with what is stored.

mod findings;
mod namespace;
mod readable;
mod space;

use std::collections::BTreeMap;

use self::findings::{Checked, Findings};
use self::namespace::Namespace;
pub use self::readable::visit_items;
use self::space::Space;
use crate::allocator::Allocator;
use crate::batch::Batch;
use crate::error::{Result, StoreError};
use crate::inode::Inode;
use crate::item::{Counters, Item, Key, TIMES_PER_ITEM};
use crate::range_map::Span;
use crate::store::Store;
use crate::units::{Ino, block_ceil, blocks_in};

const PAGES_PER_PASS: usize = 16_384;

/// What is wrong with a pool's metadata.
pub struct Examination {
    pub problems: Vec<String>,
    pub inodes: u64,
    repairs: Batch,
    /// Right for committing the repairs, whatever the stored map of used space says.
    allocator: Allocator,
    has_lost_pages: bool,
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
    usual_copies: u8,
    unwritten_blocks: u64,
    /// Items of the pool that name a regular file.
    listed_files: Vec<(Key, Ino)>,
}

pub fn examine(store: &Store) -> Examination {
    let pool = store.pool();
    let mut checker = Checker {
        findings: Findings::default(),
        inodes: BTreeMap::new(),
        progress: Progress::default(),
        namespace: Namespace::default(),
        space: Space::new(&pool, store.metadata_blocks()),
        counters: None,
        usual_copies: pool.copies,
        unwritten_blocks: 0,
        listed_files: Vec::new(),
    };
    let gaps = readable::visit_all(store, |key, value| {
        let (item, key) = (Item::decode(key, value), Key(key.to_vec()));
        match item {
            Ok(item) => checker.visit(key, item),
            Err(error) => checker.findings.discard(key, error.to_string()),
        }
    });
    let mut examination = checker.finish();
    let (mut next, mut bad_copies, mut lost) = (Some(0), 0, 0);
    while let Some(first) = next {
        let tally = store.tend_pages(first, PAGES_PER_PASS, &|_| false);
        (next, bad_copies, lost) = (tally.next, bad_copies + tally.bad_copies, lost + tally.lost);
    }
    let counts = [
        (bad_copies, "copies of metadata pages are damaged"),
        (lost, "metadata pages have no good copy"),
        (gaps, "stretches of the metadata table cannot be read; what they held is lost"),
    ];
    let faults = counts.into_iter().filter(|&(count, _)| count > 0).map(|(count, fault)| format!("{count} {fault}"));
    examination.problems.splice(0..0, faults);
    Examination { has_lost_pages: lost + gaps > 0, ..examination }
}

impl Examination {
    /// Cures all the problems in one commit. If pages have been lost, all that can be read goes into a new database.
    pub fn repair(self, store: &Store) -> Result<()> {
        let Self { mut repairs, mut allocator, has_lost_pages, inodes, .. } = self;
        // An empty pool in its place would only put the data beyond any other means of recovery.
        if has_lost_pages && inodes <= 1 {
            return Err(StoreError::NothingLeft);
        }
        store.begin_lineage()?;
        let successor = has_lost_pages.then(|| store.successor()).transpose()?;
        if has_lost_pages {
            readable::visit_all(store, |key, value| {
                repairs.items.entry(Key(key.to_vec())).or_insert_with(|| Some(value.to_vec()));
            });
        }
        let store = successor.as_ref().unwrap_or(store);
        store.commit(repairs, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages))?;
        store.update(|_| ())
    }
}

impl Checker {
    fn visit(&mut self, key: Key, item: Item) {
        match item {
            Item::Counters(counters) => self.counters = Some(counters),
            Item::Orphan(ino) => self.namespace.add_orphan(ino),
            Item::Unsettled(ino) | Item::Damaged(ino) => self.listed_files.push((key, ino)),
            Item::Survey(_) => {}
            Item::Used(_) | Item::Owner { .. } => self.space.add_stored(key, item),
            Item::Inode(ino, stored) => {
                self.progress = Progress::default();
                self.inodes
                    .insert(ino, Checked { derived: Inode { blocks: 0, duration_ms: 0, ..stored.clone() }, stored });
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
                self.unwritten_blocks += blocks_in(&range) * stored.copies(self.usual_copies);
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

    fn finish(self) -> Examination {
        let Self { mut findings, mut inodes, namespace, space, counters, unwritten_blocks, listed_files, .. } = self;
        namespace.finish(&mut inodes, &mut findings);
        let allocator = space.finish(&mut findings);
        for (key, ino) in listed_files {
            if inodes.get(&ino).is_none_or(|inode| !inode.stored.is_file()) {
                findings.discard(key, format!("inode {} is listed as a file but is none", ino.0));
            }
        }
        let next_ino = Ino(inodes.last_key_value().map_or(0, |(ino, _)| ino.0.saturating_add(1)));
        let next_ino = counters.map_or(next_ino, |counters| counters.next_ino.max(next_ino));
        let count = inodes.len() as u64;
        let derived = Counters { next_ino, inodes: count, unwritten_blocks };
        if counters != Some(derived) {
            findings.correct(&Item::Counters(derived), format!("the counters are {counters:?}, not {derived:?}"));
        }
        for (ino, Checked { stored, derived }) in inodes.into_iter().filter(|(_, inode)| inode.stored != inode.derived)
        {
            let summary =
                |inode: &Inode| format!("{} links, {} bytes, {} blocks", inode.links, inode.size, inode.blocks);
            let problem =
                format!("the record of inode {} ({}) should say {}", ino.0, summary(&stored), summary(&derived));
            if derived.is_file() && derived.blocks < stored.blocks {
                findings
                    .correct(&Item::Damaged(ino), format!("inode {} has lost data, which will read as zeros", ino.0));
            }
            findings.correct(&Item::Inode(ino, derived), problem);
        }
        let Findings { problems, repairs } = findings;
        Examination { problems, inodes: count, repairs, allocator, has_lost_pages: false }
    }
}
