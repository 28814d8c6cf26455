//! A file that is never clean must still become durable.

use std::thread::{scope, sleep};
use std::time::Duration;

use pollster::block_on;
use tactfs_fs::{Changes, Write};
use tactfs_layout::units::MIB;

use crate::simulation::simulate;
use crate::world::{World, noise, put, read_all, write};

#[test]
fn the_end_of_a_file_is_written_although_its_header_keeps_changing() {
    simulate([0], |_| {
        let world = World::formatted(1, 1, 0);
        let (engine, bytes) = (world.open(&[]), noise(1, 10 * MIB as usize));
        let ino = put(&engine, "recording", &[]);
        let handle = block_on(engine.open_file(ino, true, None)).unwrap().handle;
        write(&engine, ino, 0, &bytes).unwrap();
        for _ in 0..42 {
            block_on(engine.write(handle, Write::new(0, &bytes[..100]), false)).unwrap();
            sleep(Duration::from_millis(500));
        }
        assert!(read_all(&world.power_cut(0).open(&[]), ino).unwrap() == bytes);
    });
}

#[test]
fn fsync_keeps_an_extension_while_another_writer_goes_on() {
    simulate(0..4, |_| {
        let world = World::formatted(1, 1, 0);
        let engine = world.open(&[]);
        let ino = put(&engine, "database", &[]);
        let handle = block_on(engine.open_file(ino, true, None)).unwrap().handle;
        let change = || block_on(engine.write(handle, Write::new(0, &[1; 4096]), false)).unwrap();
        change();
        block_on(engine.change(ino, &Changes { size: Some(MIB), ..Changes::default() })).unwrap();
        scope(|scope| {
            let asleep = world.brake.write();
            scope.spawn(|| block_on(engine.fsync(ino)).unwrap());
            sleep(Duration::from_millis(100));
            change();
            drop(asleep);
        });
        assert_eq!(read_all(&world.power_cut(0).open(&[]), ino).unwrap().len() as u64, MIB);
    });
}
