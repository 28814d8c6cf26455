//! Reads redb's file format without trusting it. redb's docs/design.md describes the bytes.
//!
//! The file is a header and several B+trees. Whatever refers to a node carries its checksum, which redb itself does not
//! look at when it reads.

use std::ops::Range;

use twox_hash::XxHash3_128;

use crate::units::BLOCK;

const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
pub(crate) const REGION_PAGES: u64 = 1 << 20;
const SLOTS: [Range<usize>; 2] = [64..192, 192..320];
const TWO_PHASE_COMMIT: u8 = 4;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const PLAIN_TABLE: u8 = 3;
/// The largest value is redb's map of a region's free pages, of under 1 MiB.
const MAX_NODE_PAGES: u64 = 1024;
pub(crate) const ITEMS_TABLE: &str = "items";

/// What a tree's keys and values are.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum Tree {
    /// Names and definitions of tables.
    Tables,
    /// The widths are `None` where they vary.
    Table { key_bytes: Option<u8>, value_bytes: Option<u8> },
}

/// Where a node lies in the file, and what it must be.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct NodeId {
    pub first_page: usize,
    pub pages: usize,
    checksum: [u8; 16],
    pub tree: Tree,
}

/// A little-endian field.
pub(crate) fn number<const BYTES: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let field = bytes.get(at..)?.first_chunk::<BYTES>()?;
    Some(field.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn checksum(bytes: &[u8]) -> [u8; 16] {
    XxHash3_128::oneshot(bytes).to_le_bytes()
}

/// The pages of the file that one of redb's page numbers stands for.
pub(crate) fn pages_of(packed: u64) -> Range<usize> {
    let (pages, region) = (1 << (packed >> 59), (packed >> 20) % REGION_PAGES);
    let first = 1 + region * REGION_PAGES + packed % REGION_PAGES * pages % REGION_PAGES;
    first as usize..(first + pages) as usize
}

impl NodeId {
    fn parse(bytes: &[u8], page_at: usize, checksum_at: usize, tree: Tree) -> Option<Self> {
        let pages = pages_of(number::<8>(bytes, page_at)?);
        let checksum = *bytes.get(checksum_at..)?.first_chunk()?;
        Some(Self { first_page: pages.start, pages: pages.len(), checksum, tree })
    }

    /// For a node of the items that nothing names any more.
    pub fn unvouched(first_page: usize, pages: usize) -> Self {
        Self { first_page, pages, checksum: [0; 16], tree: Tree::Table { key_bytes: None, value_bytes: None } }
    }

    pub fn of_tree(self, tree: Tree) -> Self {
        Self { tree, ..self }
    }

    pub fn is_plausible(&self) -> bool {
        self.pages as u64 <= MAX_NODE_PAGES
    }
}

/// The file's first page.
pub(crate) struct Header {
    pub tables: Option<NodeId>,
    /// redb's own tables, which say what is free.
    pub system_tables: Option<NodeId>,
    pub len_bytes: u64,
    pub transaction: u64,
    /// If not, the trees may be those of the transaction before the last.
    pub is_sound: bool,
}

impl Header {
    pub fn parse(page: &[u8]) -> Option<Self> {
        let transaction = |slot: &[u8]| number::<8>(slot, 104).filter(|_| checksum(&slot[..112]) == slot[112..]);
        let flags = *page.get(MAGIC.len())?;
        let [primary, secondary] = [flags & 1, !flags & 1].map(|index| page.get(SLOTS[usize::from(index)].clone()));
        let (primary, secondary) = (primary?, secondary?);
        let is_in_order = transaction(primary) >= transaction(secondary);
        let slot = if is_in_order { primary } else { secondary };
        let root =
            |flag_at: usize, at: usize| NodeId::parse(slot, at, at + 8, Tree::Tables).filter(|_| slot[flag_at] != 0);
        let geometry = [12, 16, 20].map(|at| number::<4>(page, at));
        Some(Self {
            transaction: transaction(slot)?,
            tables: root(1, 8),
            system_tables: root(2, 40),
            len_bytes: (1 + number::<4>(page, 24)? * REGION_PAGES + number::<4>(page, 28)?).saturating_mul(BLOCK),
            is_sound: is_in_order
                && page.starts_with(MAGIC)
                && flags & TWO_PHASE_COMMIT != 0
                && geometry == [BLOCK, 0, REGION_PAGES].map(Some),
        })
    }
}

/// The top of the table that `definition` describes: `Some(None)` if the table is empty.
pub(crate) fn table_root(definition: &[u8]) -> Option<Option<NodeId>> {
    let width = |flag_at: usize| match definition.get(flag_at)? {
        0 => Some(None),
        _ => u8::try_from(number::<4>(definition, flag_at + 1)?).ok().map(Some),
    };
    let tree = Tree::Table { key_bytes: width(42)?, value_bytes: width(47)? };
    let root = NodeId::parse(definition, 10, 18, tree)?;
    (definition[0] == PLAIN_TABLE).then_some((definition[9] != 0).then_some(root))
}

/// A node whose keys and values all lie within it.
pub(crate) struct Node {
    bytes: Box<[u8]>,
    /// The boundaries of the keys, and then of a leaf's values.
    cuts: Vec<usize>,
    keys: usize,
    /// Empty for a leaf. Each child has keys up to the key of its own number, and above the one before.
    pub children: Vec<NodeId>,
    /// Whether it has the checksum that it should have.
    pub is_authentic: bool,
}

impl Node {
    pub fn parse(id: &NodeId, bytes: Box<[u8]>) -> Option<Self> {
        let (key_bytes, value_bytes) = match id.tree {
            Tree::Tables => (None, None),
            Tree::Table { key_bytes, value_bytes } => (key_bytes, value_bytes),
        };
        let keys = number::<2>(&bytes, 2).filter(|&keys| keys > 0)? as usize;
        let (mut ends_at, widths, children) = match bytes[0] {
            LEAF => (4, &[key_bytes, value_bytes][..], Vec::new()),
            BRANCH => {
                let child =
                    |index: usize| NodeId::parse(&bytes, 8 + 16 * (keys + 1) + 8 * index, 8 + 16 * index, id.tree);
                (8 + 24 * (keys + 1), &[key_bytes][..], (0..=keys).map(child).collect::<Option<_>>()?)
            }
            _ => return None,
        };
        let mut end = ends_at + 4 * keys * widths.iter().filter(|width| width.is_none()).count();
        let mut cuts = Vec::with_capacity(1 + keys * widths.len());
        cuts.push(end);
        for width in widths {
            for _ in 0..keys {
                end = match width {
                    Some(width) => end + usize::from(*width),
                    None => {
                        ends_at += 4;
                        Some(number::<4>(&bytes, ends_at - 4)? as usize).filter(|&next| next >= end)?
                    }
                };
                cuts.push(end);
            }
        }
        let is_authentic = checksum(bytes.get(..end)?) == id.checksum;
        let node = Self { bytes, cuts, keys, children, is_authentic };
        // Keys of a fixed width are redb's own, and are not ordered as bytes.
        (key_bytes.is_some() || node.keys().is_sorted_by(|a, b| a < b)).then_some(node)
    }

    pub fn is_leaf(first_page: &[u8]) -> bool {
        first_page.first() == Some(&LEAF)
    }

    fn field(&self, index: usize) -> &[u8] {
        &self.bytes[self.cuts[index]..self.cuts[index + 1]]
    }

    pub fn key(&self, index: usize) -> Option<&[u8]> {
        (index < self.keys).then(|| self.field(index))
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        (0..self.keys).map(|index| self.field(index))
    }

    /// None for a branch.
    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let count = if self.children.is_empty() { self.keys } else { 0 };
        (0..count).map(|index| (self.field(index), self.field(self.keys + index)))
    }
}
