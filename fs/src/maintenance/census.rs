//! Which disks the pool's data is on, counted from all extents. That takes long, so it is for decisions that nothing
//! cheaper can make.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use tactfs_layout::item::{Item, Key};
use tactfs_layout::store::Store;
use tactfs_layout::units::{DiskId, Ino};

use crate::error::Result;

const ITEMS_PER_SCAN: usize = 4096;

/// Data that is on the same disks, and should have the same number of copies.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Group {
    pub disks: Vec<DiskId>,
    pub copies: u64,
}

pub(crate) struct Census(BTreeMap<Group, u64>);

impl Census {
    /// Of the last commit. Waits for the disks.
    pub fn take(store: &Store, usual_copies: u8) -> Result<Self> {
        let (mut groups, mut next) = (BTreeMap::new(), Some(Ino::ROOT));
        while let Some(first) = next.take() {
            // Each scan is short, because the database cannot reuse pages while one is open.
            let (mut items, mut copies) = (0, 1);
            store.scan(Key::of_inodes_from(first), |item| {
                items += 1;
                match item {
                    Item::Inode(ino, _) if items > ITEMS_PER_SCAN => next = Some(ino),
                    Item::Inode(_, inode) => copies = inode.copies(usual_copies),
                    Item::Extent { extent, .. } => {
                        let disks = extent.stored().map(|run| run.start.disk).collect();
                        *groups.entry(Group { disks, copies }).or_default() +=
                            extent.mapped().next().map_or(0, |run| run.blocks);
                    }
                    _ => {}
                }
                if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
        }
        Ok(Self(groups))
    }

    /// Each with the blocks of one copy.
    pub(super) fn groups(&self) -> impl Iterator<Item = (&Group, u64)> {
        self.0.iter().map(|(group, &blocks)| (group, blocks))
    }
}
