//! Checks every item of the metadata against the others, and works out the repairs.
//!
//! Inodes, directory entries and extents are the facts. Everything else, such as link counts, parent links and the maps of
//! used space and its owners, follows from them, so it is derived afresh and compared with what is stored.

use std::collections::BTreeMap;

use super::findings::{Checked, Findings};
use super::losses::Loss;
use super::namespace::Namespace;
use super::space::Space;
use crate::allocator::Allocator;
use crate::inode::{FileType, Inode, MAX_FILE_BYTES};
use crate::item::{Counters, Item, Key, TIMES_PER_ITEM};
use crate::range_map::Span;
use crate::superblock::Pool;
use crate::units::{Address, BLOCK, Ino, Run, block_ceil, blocks_in};

/// Linux follows no longer link.
const MAX_TARGET_BYTES: usize = 4095;

pub(super) struct Outcome {
    pub findings: Findings,
    pub inodes: u64,
    /// Knows the blocks of the metadata, and of the extents that are kept.
    pub allocator: Allocator,
    /// Blocks that the stored map has as used, and no extent does.
    pub unclaimed: Vec<Run>,
    pub misplaced_pages: u64,
}

/// How far the items of the inode being scanned have got.
#[derive(Default)]
struct Progress {
    ino: Option<Ino>,
    has_target: bool,
    /// To be deleted if the inode is.
    attributes: Vec<Key>,
    extents_end: u64,
    unwritten_end: u64,
    seconds: usize,
    last_start: u64,
}

pub(super) struct Checker {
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

impl Checker {
    pub fn new(pool: &Pool, metadata: &[Address]) -> Self {
        Self {
            findings: Findings::default(),
            inodes: BTreeMap::new(),
            progress: Progress::default(),
            namespace: Namespace::default(),
            space: Space::new(pool, metadata),
            counters: None,
            usual_copies: pool.copies,
            unwritten_blocks: 0,
            listed_files: Vec::new(),
        }
    }

    /// Takes the items in key order.
    pub fn visit(&mut self, key: &[u8], value: &[u8]) {
        let (item, key) = (Item::decode(key, value), Key(key.to_vec()));
        let item = match item {
            Ok(item) => item,
            Err(error) => return self.findings.discard(key, error.to_string()),
        };
        if self.progress.ino != Some(key.ino()) {
            self.end_inode();
            self.progress.ino = Some(key.ino());
        }
        match item {
            Item::Counters(counters) => self.counters = Some(counters),
            Item::Orphan(ino) => self.namespace.add_orphan(ino),
            Item::Unsettled(ino) | Item::Damaged(ino) => self.listed_files.push((key, ino)),
            Item::Survey(_) => {}
            Item::Used(_) | Item::Owner { .. } => self.space.add_stored(key, item),
            Item::Inode(ino, stored) => {
                let next_cookie = stored.next_cookie.max(if stored.is_directory() { Inode::FIRST_COOKIE } else { 0 });
                let derived = Inode { blocks: 0, duration_ms: 0, next_cookie, ..stored.clone() };
                self.inodes.insert(ino, Checked { derived, stored });
            }
            Item::Attribute { .. } => self.progress.attributes.push(key),
            Item::Parent(ino, link) => self.namespace.add_parent(ino, link),
            item => {
                let ino = key.ino();
                if let Err(fault) = self.visit_part(ino, item) {
                    self.findings.discard(key, format!("inode {} has {fault}", ino.0));
                }
            }
        }
    }

    /// Deletes an inode that has neither a record nor contents, and a link that points nowhere.
    fn end_inode(&mut self) {
        let Progress { ino: Some(ino), has_target, attributes, .. } = std::mem::take(&mut self.progress) else {
            return;
        };
        match self.inodes.get(&ino).map(|inode| inode.derived.kind()) {
            Some(FileType::Symlink) if !has_target => {
                self.inodes.remove(&ino);
                self.findings.discard(Key::inode(ino), format!("symbolic link {} has no target", ino.0));
            }
            Some(_) => return,
            None => {}
        }
        for key in attributes {
            self.findings.discard(key, format!("inode {} has an attribute but no contents", ino.0));
        }
    }

    /// A record for an inode that has lost its own, of the kind that `item` shows it to be.
    fn make_record(&mut self, ino: Ino, item: &Item) {
        let (kind, permissions, doubt) = match item {
            Item::Entry { .. } => (FileType::Directory, 0o700, ""),
            Item::Target(..) => (FileType::Symlink, 0o777, ""),
            _ => (FileType::RegularFile, 0o600, ", and may lack some of its data"),
        };
        let derived = Inode::new(kind.as_raw_mode() | permissions, 0, 0);
        self.findings.problems.push(format!("inode {} has no record", ino.0));
        self.findings.losses.push(Loss::of(ino, format!("has lost its owner, permissions and times{doubt}")));
        self.inodes.insert(ino, Checked { stored: Inode { links: 0, ..derived.clone() }, derived });
    }

    fn visit_part(&mut self, ino: Ino, item: Item) -> Result<(), &'static str> {
        if !self.inodes.contains_key(&ino) && !matches!(item, Item::Times { .. }) {
            self.make_record(ino, &item);
        }
        let Checked { stored, derived } = self.inodes.get_mut(&ino).ok_or("an item but no record")?;
        let progress = &mut self.progress;
        let require = |condition: bool, fault: &'static str| if condition { Ok(()) } else { Err(fault) };
        match item {
            Item::Target(_, target) => {
                require(stored.kind() == FileType::Symlink, "a target but is no symbolic link")?;
                require((1..=MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0), "a malformed target")?;
                (progress.has_target, derived.size) = (true, target.len() as u64);
            }
            Item::Entry { link, ino, kind, name } => {
                require(stored.is_directory(), "an entry but is no directory")?;
                require(link.cookie >= Inode::FIRST_COOKIE, "an entry in the place of . or ..")?;
                require(self.namespace.add_entry(link, ino, kind, name), "two entries of one name")?;
                derived.next_cookie = derived.next_cookie.max(link.cookie + 1);
            }
            Item::Extent { offset, extent, .. } => {
                let range = offset..offset + extent.span();
                require(stored.is_file(), "an extent but is no file")?;
                require(range.end <= MAX_FILE_BYTES, "an extent past the largest size")?;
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
                self.unwritten_blocks =
                    self.unwritten_blocks.saturating_add(blocks_in(&range) * stored.copies(self.usual_copies));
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

    pub fn finish(mut self) -> Outcome {
        self.end_inode();
        let Self { mut findings, mut inodes, namespace, space, counters, unwritten_blocks, listed_files, .. } = self;
        namespace.finish(&mut inodes, &mut findings);
        let misplaced_pages = space.misplaced_pages;
        let (allocator, unclaimed) = space.finish(&mut findings);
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
                let bytes = (stored.blocks - derived.blocks).saturating_mul(BLOCK);
                findings.correct(&Item::Damaged(ino), format!("inode {} has lost data", ino.0));
                findings.losses.push(Loss::of(ino, format!("has lost up to {bytes} bytes, which will read as zeros")));
            }
            findings.correct(&Item::Inode(ino, derived), problem);
        }
        Outcome { findings, inodes: count, allocator, unclaimed, misplaced_pages }
    }
}
