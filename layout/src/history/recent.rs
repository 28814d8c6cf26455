//! What the newest commit has written since earlier ones, which is what a dropped flush can have lost.

use std::collections::BTreeMap;

use super::commit::{Commit, History};
use super::verifier::Verifier;
use crate::extent::Extent;
use crate::item::{Item, Key};
use crate::superblock::Pool;
use crate::units::{Ino, MIB};
use crate::volume::Volume;

/// A mount reads no more than this of pages, of nodes and of data. It is more than a disk's cache holds.
const MOUNT_BUDGET_PAGES: usize = 1 << 16;
const MOUNT_BUDGET_BYTES: u64 = 1024 * MIB;

pub(crate) struct Recent {
    /// The extents that an earlier commit does not have, by file and offset.
    pub extents: BTreeMap<(Ino, u64), Extent>,
    /// The earlier commit has data that the newest has let go.
    has_freed: bool,
}

impl Recent {
    /// Each node read is taken off `budget`.
    pub fn since(history: &History, earlier: Commit<'_>, budget: &mut usize) -> Self {
        let mut recent = Self { extents: BTreeMap::new(), has_freed: false };
        history.commit(0).walk_unshared(earlier, budget, |other, key, value| {
            let Ok(Item::Extent { ino, offset, extent }) = Item::decode(key, value) else { return };
            // A commit that has lost that page cannot make up for anything on it.
            let differs = other.get(key).is_some_and(|theirs| theirs.as_deref() != Some(value));
            if differs && other.age == 0 {
                recent.has_freed = true;
            } else if differs {
                recent.extents.insert((ino, offset), extent);
            }
        });
        recent
    }
}

/// Whether the newest commit has lost something that an earlier one could make up for.
pub(crate) fn lacks_what_came_before(history: &History, volume: &dyn Volume, pool: &Pool) -> bool {
    let (mut pages, mut nodes) = (MOUNT_BUDGET_PAGES, MOUNT_BUDGET_PAGES);
    let mut verifier = Verifier::new(volume, pool, MOUNT_BUDGET_BYTES);
    history.earlier().any(|earlier| {
        history.files.has_lost_page_since(earlier.age, &mut pages) || {
            let Recent { extents, has_freed } = Recent::since(history, earlier, &mut nodes);
            // A file that is new, and has taken the place of nothing, is best as it is.
            let is_at_stake = |ino: Ino| has_freed || earlier.get(&Key::inode(ino).0) != Some(None);
            extents.iter().any(|(&(ino, _), extent)| {
                is_at_stake(ino) && !verifier.lost(extent).is_empty() && !history.commit(0).knows_damaged(ino)
            })
        }
    })
}
