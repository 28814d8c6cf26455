//! Disks that leave while others fail or leave too.

use pollster::block_on;
use tactfs_fs::Error;
use tactfs_fs::report::DiskState;
use tactfs_layout::units::MIB;

use crate::simulation::simulate;
use crate::world::{World, calibration, noise, put, read_all};

#[test]
fn a_healthy_disk_stays_if_its_replacement_dies() {
    simulate(0..4, |seed| {
        let world = World::formatted(2, 2, seed);
        let (engine, bytes) = (world.open(&[]), noise(seed, 20 * MIB as usize));
        let film = put(&engine, "film", &bytes);
        block_on(engine.wait_until_settled()).unwrap();
        engine.add_disk(world.device(2), calibration(), Some(1)).unwrap();
        world.control().dying = Some((2, 1 + 10 * seed as u32));
        block_on(engine.wait_until_settled()).unwrap();

        let status = block_on(engine.status());
        let states = Vec::from_iter(status.disks.iter().map(|disk| (&*disk.name.path, disk.state, disk.removing)));
        assert_eq!(
            states,
            [("0", DiskState::Online, false), ("2", DiskState::Failed, false), ("1", DiskState::Online, false)]
        );
        engine.close().unwrap();
        for gone in [0, 1] {
            let engine = world.power_cut(0).open(&[gone, 2]);
            assert!(read_all(&engine, film).unwrap() == bytes);
            engine.close().unwrap();
        }
    });
}

#[test]
fn a_removal_counts_those_that_are_under_way() {
    simulate([0], |_| {
        let world = World::formatted(3, 1, 0);
        let engine = world.open(&[]);
        put(&engine, "film", &vec![1; 96 * MIB as usize]);
        block_on(engine.wait_until_settled()).unwrap();
        engine.remove_disk(1).unwrap();
        assert!(block_on(engine.status()).disks[1].removing);
        assert!(matches!(engine.remove_disk(2), Err(Error::Declined(reason)) if reason.contains("have room for")));
        engine.close().unwrap();
    });
}
