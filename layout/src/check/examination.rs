//! What is wrong with the items of a commit, and the one commit that cures it.

use super::checker::Checker;
use super::losses::{Loss, path_of};
use super::rescue::Rescue;
use super::view::View;
use crate::allocator::Allocator;
use crate::batch::Batch;
use crate::error::{Result, StoreError};
use crate::history::History;
use crate::item::{Item, Key, Survey};
use crate::store::Store;
use crate::units::{Address, Run};

const PAGES_PER_PASS: usize = 16_384;
const UNCERTAIN_NAMED: usize = 3;

/// What is wrong with a pool's metadata.
pub struct Examination {
    pub problems: Vec<String>,
    pub inodes: u64,
    /// What the pool will lack after the repair, each with its path.
    #[doc(hidden)]
    pub losses: Vec<String>,
    /// With the repairs laid over it.
    view: View,
    /// Right for committing the repairs, whatever the stored map of used space says.
    allocator: Allocator,
    /// Blocks that the repair frees. Until it is durable, a later attempt may need them.
    spared: Vec<Run>,
    needs_new_database: bool,
}

/// The state of one commit's database, apart from its items.
#[derive(Default)]
pub(super) struct Database {
    pub blocks: Vec<Address>,
    pub bad_copies: u64,
    pub lost_pages: u64,
    /// Why it cannot be used, although it may have all its pages.
    pub fault: Option<String>,
}

impl Database {
    /// Reads every copy of every page. The store's next commit heals those that it can.
    pub fn of(store: &Store) -> Self {
        let (mut database, mut next) = (Self { blocks: store.metadata_blocks(), ..Self::default() }, Some(0));
        while let Some(first) = next {
            let tally = store.tend_pages(first, PAGES_PER_PASS, &|_| false);
            database.bad_copies += tally.bad_copies;
            database.lost_pages += tally.lost;
            next = tally.next;
        }
        if database.lost_pages == 0 {
            database.fault = store.verify_database().err().map(|error| error.to_string());
        }
        database
    }

    pub fn is_sound(&self) -> bool {
        self.lost_pages == 0 && self.fault.is_none()
    }
}

fn view_of(store: &Store) -> View {
    View::of_newest(History::new(store.volume(), vec![store.pool().root]))
}

/// Looks at the store's last commit alone.
pub fn examine(store: &Store) -> Examination {
    Examination::of(view_of(store), store, Database::of(store), Rescue::default())
}

/// Visits every item that can be read and understood, in key order. Returns how many gaps that leaves: stretches that
/// cannot be read, and items that are malformed.
pub fn visit_items(store: &Store, visit: impl FnMut(Item)) -> u64 {
    view_of(store).visit_items(visit)
}

fn describe(view: &View, losses: &[Loss], rescue: &Rescue, gaps: u64) -> Vec<String> {
    let mut lines: Vec<String> = losses.iter().map(|loss| loss.describe(view)).collect();
    lines.sort();
    lines.dedup();
    if !view.history.commit(0).can_be_opened() {
        lines.push("whatever the last commit changed is lost, and cannot be named".into());
    } else if !rescue.uncertain.is_empty() {
        let named: Vec<_> = rescue.uncertain.iter().take(UNCERTAIN_NAMED).map(|&ino| path_of(view, ino)).collect();
        let count = rescue.uncertain.len();
        lines
            .push(format!("{count} files and directories, such as {named:?}, lose their last changes if they had any"));
    }
    if gaps > 0 {
        lines.push("whatever else the unreadable metadata held, such as extended attributes, is lost".into());
    }
    lines
}

impl Examination {
    /// `store` and `database` are those of the commit under `view`.
    pub(super) fn of(mut view: View, store: &Store, database: Database, mut rescue: Rescue) -> Self {
        let mut checker = Checker::new(&store.pool(), &database.blocks);
        let gaps = view.walk(&Key::all(), |key, value| checker.visit(key, value)).0.len() as u64;
        let checked = checker.finish();
        let (findings, is_rescue) = (checked.findings, !rescue.problems.is_empty());
        let counts = [
            (database.bad_copies, "copies of metadata pages are damaged"),
            (database.lost_pages, "metadata pages have no good copy"),
            (checked.misplaced_pages, "metadata pages lie in blocks that have another use or do not exist"),
            (gaps, "stretches of the metadata table cannot be read"),
        ];
        let mut problems = std::mem::take(&mut rescue.problems);
        problems.extend(counts.iter().filter(|(count, _)| *count > 0).map(|(count, fault)| format!("{count} {fault}")));
        problems.extend(database.fault.clone());
        // The maps and counts of a rescue are left to the checker, so what it corrects there is not the pool's fault.
        problems.extend(findings.problems.into_iter().filter(|_| !is_rescue));

        let mut losses: Vec<Loss> = rescue.losses.drain(..).chain(findings.losses).collect();
        losses.iter_mut().for_each(|loss| loss.name_entry(&view));
        view.overlay.extend(findings.repairs.items);
        if rescue.wants_scrub {
            let begun =
                if let Some(Item::Survey(survey)) = view.get(&Key::survey()) { survey } else { Survey::default() };
            let (key, value) = Item::Survey(Survey { verify: true, ..begun.restarted() }).encode();
            view.overlay.insert(key, Some(value));
        }
        Self {
            problems,
            inodes: checked.inodes,
            losses: describe(&view, &losses, &rescue, gaps),
            view,
            allocator: checked.allocator,
            spared: [rescue.spared, checked.unclaimed].concat(),
            needs_new_database: !database.is_sound() || gaps + checked.misplaced_pages > 0,
        }
    }

    /// Whether there is anything to repair the pool from.
    #[doc(hidden)]
    pub fn is_repairable(&self) -> bool {
        // An empty pool in its place would only put the data beyond any other means of recovery.
        self.inodes > 1 || !self.needs_new_database || self.view.commit().walk(&Key::all(), |_, _| {}).is_empty()
    }

    /// Cures all the problems in one commit. If pages have been lost, all that can be read goes into a new database.
    ///
    /// It overwrites no block and no last superblock of any commit that it has drawn on, so wherever it is interrupted,
    /// and even if the disks then drop its writes, the next attempt finds all that this one did.
    pub fn repair(self, store: &Store) -> Result<()> {
        if !self.is_repairable() {
            return Err(StoreError::NothingLeft);
        }
        let Self { view, mut allocator, spared, needs_new_database, .. } = self;
        let mut batch = Batch::default();
        if needs_new_database {
            view.walk(&Key::all(), |key, value| drop(batch.items.insert(Key(key.to_vec()), Some(value.to_vec()))));
        } else {
            batch.items = view.overlay;
        }
        let (pool, volume) = (store.pool(), store.volume());
        pool.disks().filter(|(disk, _)| !volume.is_online(*disk)).for_each(|(disk, _)| allocator.take_offline(disk));
        // Marking fails for a block that is in use already, which protects it just as well.
        view.history.blocks_read().into_iter().for_each(|start| _ = allocator.mark_data(Run { start, blocks: 1 }));
        for run in spared {
            if allocator.mark_data(run) && allocator.is_metadata_short() {
                allocator.release_data(run);
            }
        }
        let successor = needs_new_database.then(|| store.successor()).transpose()?;
        let store = successor.as_ref().unwrap_or(store);
        store.commit_beside_earlier(&batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::assembly::{Assembly, NamedDevice};
    use crate::calibration::Calibration;
    use crate::device::MemoryDisk;
    use crate::superblock::MIN_DISK_BYTES;
    use crate::superblock::tests::pool;
    use crate::units::{Ino, MIB};
    use crate::volume::Unscheduled;

    #[test]
    fn a_malformed_item_is_a_gap() {
        let disk = NamedDevice { path: "disk".into(), device: Arc::new(MemoryDisk::new(MIN_DISK_BYTES)) };
        let assembly = Assembly::new(pool(1), vec![(disk, Calibration::flat(1e-4, 1e8))]);
        let store = Store::open(Arc::new(Unscheduled::new(assembly.devices.clone())), &assembly, 4 * MIB).unwrap();
        let (mut allocator, mut batch) = (Allocator::new(&assembly.pool), Batch::default());
        let sound = [2, 4].map(|ino| Item::Target(Ino(ino), b"target".to_vec()));
        sound.iter().for_each(|item| batch.put(item));
        batch.items.insert(Key::inode(Ino(3)), Some(vec![0; 5]));
        store.commit(batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages)).unwrap();

        let mut visited = Vec::new();
        assert_eq!(visit_items(&store, |item| visited.push(item)), 1);
        assert_eq!(visited, sound);
    }
}
