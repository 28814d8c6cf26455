//! The blocks of deleted metadata come back.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rand::prelude::*;
use tactfs_layout::allocator::Allocator;
use tactfs_layout::assembly::{Absence, NamedDevice, assemble};
use tactfs_layout::batch::Batch;
use tactfs_layout::check::examine;
use tactfs_layout::device::MemoryDisk;
use tactfs_layout::item::{Item, Key};
use tactfs_layout::store::Store;
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_layout::volume::Unscheduled;

use crate::world::{World, calibration};

const ITEMS: Range<u64> = 0..6000;

/// Returns the blocks that the metadata then has.
fn commit(store: &Store, allocator: &mut Allocator, numbers: Range<u64>, is_kept: bool) -> u64 {
    let mut batch = Batch::default();
    for name in numbers.map(|number| number.to_be_bytes().to_vec()) {
        match is_kept {
            true => batch.put(&Item::Attribute { ino: Ino::ROOT, name, value: vec![7; 900] }),
            false => batch.delete(Key::attribute(Ino::ROOT, &name)),
        }
    }
    let released = store.commit(batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages)).unwrap();
    released.metadata.into_iter().for_each(|block| allocator.release_metadata(block));
    allocator.metadata_blocks()
}

#[test]
fn the_commit_that_deletes_gives_the_blocks_back() {
    let world = World::formatted(1, 1, 0);
    let store = world.store().unwrap();
    let allocator = &mut store.allocator().unwrap();
    let full = commit(&store, allocator, ITEMS, true);
    // The end of the file stays in use, so that the database cannot just shorten it.
    let emptied = commit(&store, allocator, 0..ITEMS.end - 9, false);
    assert!(full > 1500 && emptied < 60 && !store.has_pages_to_rewrite(), "{full} blocks, then {emptied}");
    commit(&store, allocator, ITEMS, true);
    assert_eq!(crate::repair::diagnose(&world).examination.problems, [""; 0]);
}

#[test]
fn a_reader_keeps_its_pages_and_a_later_mount_frees_them() {
    let world = World::formatted(1, 1, 0);
    let store = world.store().unwrap();
    let (allocator, mut seen) = (&mut store.allocator().unwrap(), 0);
    commit(&store, allocator, ITEMS, true);
    let scanned = store.scan(Key::of_inodes_from(Ino::ROOT), |_| {
        if seen == 0 {
            commit(&store, allocator, ITEMS, false);
            assert!(commit(&store, allocator, 0..0, false) > 1500 && store.has_pages_to_rewrite());
        }
        seen += 1;
        ControlFlow::Continue(())
    });
    assert!(scanned.is_ok() && seen == 1 + ITEMS.end);

    let store = world.store().unwrap();
    store.begin_lineage().unwrap();
    assert!(store.has_pages_to_rewrite());
    assert!(commit(&store, &mut store.allocator().unwrap(), 0..0, false) < 60 && !store.has_pages_to_rewrite());
    world.assert_clean();
}

/// Fills and empties a store in rounds of up to `most` values of zeros, which take no memory on the disk. Each round
/// opens it anew, which checks the map of free pages that the last one left.
fn grow_and_shrink(rounds: usize, most: u64, value_bytes: usize) -> u64 {
    let disk = NamedDevice { path: "disk".into(), device: Arc::new(MemoryDisk::new(1 << 40)) };
    tactfs_mkfs::format(vec![(disk.clone(), calibration())], 1).unwrap();
    let (mut random, mut count, mut peak_blocks) = (StdRng::seed_from_u64(1), 0, 0);
    for round in 0..rounds {
        let assembly = assemble(vec![disk.clone()], Absence::Refuse).unwrap();
        let store = Store::open(Arc::new(Unscheduled::new(assembly.devices.clone())), &assembly, 8 * MIB).unwrap();
        let (mut allocator, goal) =
            (store.allocator().unwrap(), [most, most / 9, random.random_range(0..most), 0][round % 4]);
        while count != goal {
            let (mut batch, next) =
                (Batch::default(), goal.clamp(count.saturating_sub(100), count + random.random_range(1..100)));
            let name = |number: u64| number.to_be_bytes().to_vec();
            (next..count).for_each(|number| batch.delete(Key::attribute(Ino::ROOT, &name(number))));
            for number in count..next {
                let value = vec![0; random.random_range(0..value_bytes)];
                batch.put(&Item::Attribute { ino: Ino::ROOT, name: name(number), value });
            }
            let released = store.commit(batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages));
            released.unwrap().metadata.into_iter().for_each(|block| allocator.release_metadata(block));
            (count, peak_blocks) = (next, peak_blocks.max(allocator.metadata_blocks()));
        }
        assert_eq!(examine(&store).problems, [""; 0], "round {round}");
        assert!(count > 0 || allocator.metadata_blocks() < 200 + peak_blocks / 256, "round {round}");
    }
    peak_blocks * BLOCK
}

#[test]
fn the_map_of_free_pages_is_understood_as_the_database_grows_and_shrinks() {
    assert!(grow_and_shrink(12, 1500, 20_000) > 20 * MIB);
}

#[test]
#[ignore = "takes minutes: the database needs over 4 GiB to have a second region"]
fn the_map_of_free_pages_is_understood_across_regions() {
    assert!(grow_and_shrink(4, 7000, MIB as usize) > 4200 * MIB);
}
