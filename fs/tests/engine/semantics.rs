//! The engine against the model, with no faults.

use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Allocation, Error, NewInode};
use tactfs_layout::units::{BLOCK, Ino, MIB};

use crate::model::Model;
use crate::workload::Workload;
use crate::world::{World, create, noise, put, read_all, write};

#[test]
fn random_operations_agree_with_the_model_across_remounts() {
    for seed in crate::seeds(0..9) {
        println!("seed {seed}");
        let world = World::formatted(1 + seed as usize % 3, if seed % 3 > 0 && seed % 2 == 0 { 2 } else { 1 }, seed);
        let mut workload = Workload::new(&world, seed);
        for _ in 0..4 {
            (0..250).for_each(|_| workload.step());
            assert!(Model::of(&workload.engine).unwrap() == *workload.model());
            workload.record(Workload::remount);
            assert!(Model::of(&workload.engine).unwrap() == *workload.model());
        }
        for (directory, name) in workload.model().entries.keys() {
            _ = block_on(workload.engine.unlink(*directory, name.as_bytes()));
        }
        block_on(workload.engine.sync()).unwrap();
        let status = block_on(workload.engine.status());
        assert!(status.disks.iter().all(|disk| disk.used_bytes < 2 * MIB), "{status:?}");
        assert_eq!(status.free_bytes, status.size_bytes);
        workload.engine.close().unwrap();
        world.assert_clean();
    }
}

#[test]
fn a_pool_takes_what_it_says_is_free_and_a_full_one_still_deletes() {
    for (disks, copies) in [(1, 1), (3, 1), (3, 2)] {
        let world = World::formatted(disks, copies, 0);
        let engine = world.open(&[]);
        let [reserved, filler] = ["reserved", "filler"].map(|name| put(&engine, name, &[]));
        block_on(engine.allocate(reserved, 0, 5 * MIB, Allocation { punch: false, reserve: true, extend: true }))
            .unwrap();
        let free = engine.space().free_blocks * BLOCK;
        write(&engine, filler, 0, &noise(1, free as usize)).unwrap();
        assert_eq!(write(&engine, filler, free, &[1]), Err(Error::NoSpace));
        for (index, piece) in noise(2, 5 * MIB as usize).chunks(500_001).enumerate() {
            write(&engine, reserved, index as u64 * 500_001, piece).unwrap();
            block_on(engine.fsync(reserved)).unwrap();
        }
        assert!(read_all(&engine, reserved).unwrap() == noise(2, 5 * MIB as usize));
        block_on(engine.unlink(Ino::ROOT, b"filler")).unwrap();
        put(&engine, "next", &noise(3, free as usize / 2));
        engine.close().unwrap();
        world.assert_clean();
    }
}

#[test]
fn metadata_alone_can_fill_a_pool_and_be_deleted_again() {
    let world = World::formatted(1, 1, 0);
    let engine = world.open(&[]);
    put(&engine, "filler", &noise(1, (engine.space().free_blocks * BLOCK) as usize));
    let name = |number: usize| format!("{number:0>250}");
    let count = (0..).take_while(|&number| create(&engine, Ino::ROOT, &name(number), 0o100_644).is_ok()).count();
    assert_eq!(create(&engine, Ino::ROOT, "more", 0o100_644), Err(Error::NoSpace));
    assert!(count > 1000);
    let mut numbers = Vec::from_iter(0..count);
    numbers.shuffle(&mut StdRng::seed_from_u64(0));
    numbers.into_iter().for_each(|number| block_on(engine.unlink(Ino::ROOT, name(number).as_bytes())).unwrap());
    block_on(engine.unlink(Ino::ROOT, b"filler")).unwrap();
    put(&engine, "next", &noise(2, 10 * MIB as usize));
    engine.close().unwrap();
    world.assert_clean();
}

#[test]
fn a_file_that_is_open_but_unlinked_at_a_crash_is_deleted_by_the_next_mount() {
    let world = World::formatted(2, 1, 0);
    let engine = world.open(&[]);
    let ino =
        block_on(engine.create(Ino::ROOT, None, &NewInode { mode: 0o100_600, ..NewInode::default() })).unwrap().ino;
    write(&engine, ino, 0, &noise(1, 9 * MIB as usize)).unwrap();
    block_on(engine.fsync(ino)).unwrap();
    let crashed = world.power_cut(0);
    engine.close().unwrap();
    assert_eq!(crashed.examine().inodes, 2);
    crashed.open(&[]).close().unwrap();
    assert_eq!(crashed.examine().inodes, 1);
    crashed.assert_clean();
}
