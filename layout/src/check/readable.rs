//! Visits whatever can be read of the metadata table, stepping over pages that are lost.

use std::ops::ControlFlow;

use crate::item::{Item, Key};
use crate::store::Store;

/// Keys differ within this many bytes: an inode number, a kind and one more number.
const KEY_BYTES: usize = 17;
const ISLAND_PROBES: u128 = 64;

fn last_key() -> Key {
    Key(vec![0xFF; KEY_BYTES])
}

/// A key as a number. Inode numbers have at most 56 bits, so it fits.
fn to_number(key: &[u8]) -> u128 {
    (1..KEY_BYTES).fold(0, |number, index| number << 8 | u128::from(key.get(index).copied().unwrap_or(0)))
}

/// Trailing zeros are left out, so that shorter keys with the same number are not passed over.
fn from_number(number: u128) -> Key {
    let mut bytes = [&[0][..], &number.to_be_bytes()].concat();
    while bytes.pop_if(|byte| *byte == 0).is_some() {}
    Key(bytes)
}

/// The first key after `failed` from which a scan gets anywhere.
fn resume_after(store: &Store, failed: u128) -> Option<u128> {
    let works = |number: u128| store.scan_bytes(from_number(number)..last_key(), |_, _| ControlFlow::Break(())).is_ok();
    let mut steps = (0..u128::BITS).step_by(2).map_while(|bits| failed.checked_add(1 << bits));
    let beyond = steps.find(|&number| works(number))?;
    // There may be a readable stretch between two lost ones, which halving would step over.
    let mut between = (1..ISLAND_PROBES).map(|probe| failed + ((beyond - failed) / ISLAND_PROBES * probe).max(1));
    let (mut bad, mut good) = (failed, between.find(|&number| works(number)).unwrap_or(beyond));
    while good - bad > 1 {
        let middle = bad + (good - bad) / 2;
        if works(middle) { good = middle } else { bad = middle }
    }
    Some(good)
}

/// Returns how many stretches could not be read.
pub(super) fn visit_all(store: &Store, mut visit: impl FnMut(&[u8], &[u8])) -> u64 {
    let (mut gaps, mut next) = (0, Some(0));
    // Keys that are out of order could otherwise lead back to the same gap for ever.
    let most_gaps = store.metadata_blocks().len() as u64;
    while let Some(start) = next.take().filter(|_| gaps <= most_gaps) {
        let mut reached = start;
        let scan = store.scan_bytes(from_number(start)..last_key(), |key, value| {
            if gaps == 0 || to_number(key) >= start {
                reached = to_number(key);
                visit(key, value);
            }
            ControlFlow::Continue(())
        });
        if scan.is_err() {
            gaps += 1;
            next = resume_after(store, reached);
        }
    }
    gaps
}

/// Visits every item that can be read and understood, in key order. Returns how many gaps that leaves: stretches that
/// cannot be read, and items that are malformed.
pub fn visit_items(store: &Store, mut visit: impl FnMut(Item)) -> u64 {
    let mut malformed = 0;
    let unreadable = visit_all(store, |key, value| match Item::decode(key, value) {
        Ok(item) => visit(item),
        Err(_) => malformed += 1,
    });
    unreadable + malformed
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::allocator::Allocator;
    use crate::assembly::{Assembly, NamedDevice};
    use crate::batch::Batch;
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
