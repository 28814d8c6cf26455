//! Disks that die, hang, come back, join and leave.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pollster::block_on;
use tactfs_fs::report::{DiskState, Location};
use tactfs_fs::{Allocation, Engine, Error, Expect, Options};
use tactfs_layout::assembly::AssemblyError;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::units::{BLOCK, Ino, MIB};

use crate::simulation::simulate;
use crate::world::{World, calibration, noise, put, read, read_all, write};

pub const FILM_BYTES: usize = 12 * MIB as usize;

pub fn set(engine: &Engine, ino: Ino, name: &str, value: &str) -> Result<(), Error> {
    block_on(engine.set_attribute(
        ino,
        format!("user.tactfs.{name}").as_bytes(),
        Some(value.as_bytes()),
        Expect::Either,
    ))
}

fn preallocated(engine: &Engine, name: &str, bytes: u64) -> Ino {
    let ino = put(engine, name, &[]);
    block_on(engine.allocate(ino, 0, bytes, Allocation { punch: false, reserve: true, extend: true })).unwrap();
    ino
}

/// A pool with one settled file of 13 fragments.
pub fn with_film(members: usize, copies: u8) -> (Arc<World>, Engine, Ino) {
    let world = World::formatted(members, copies, 0);
    let engine = world.open(&[]);
    let film = put(&engine, "film", &noise(1, FILM_BYTES));
    set(&engine, film, "bitrate", "8M").unwrap();
    block_on(engine.wait_until_settled()).unwrap();
    engine.close().unwrap();
    (world.clone(), world.open(&[]), film)
}

pub fn copies(engine: &Engine, ino: Ino) -> Vec<Vec<Location>> {
    block_on(engine.wait_until_settled()).unwrap();
    block_on(engine.layout(ino)).unwrap().fragments.into_iter().map(|fragment| fragment.copies).collect()
}

fn assert_chained(engine: &Engine, ino: Ino, disks: usize, count: usize) {
    let fragments = copies(engine, ino);
    for (number, copies) in fragments.iter().enumerate() {
        let expected: Vec<usize> = (0..count).map(|copy| (fragments[0][0].disk + number + copy) % disks).collect();
        assert_eq!(copies.iter().map(|copy| copy.disk).collect::<Vec<_>>(), expected);
    }
}

/// Checks that every fragment has two copies, and that each disk has as many as the others.
fn assert_spread(engine: &Engine, ino: Ino, disks: usize) {
    let fragments = copies(engine, ino);
    assert!(fragments.iter().all(|copies| matches!(&copies[..], [first, second] if first.disk != second.disk)));
    for disk in 0..disks {
        let held = fragments.iter().flatten().filter(|copy| copy.disk == disk).count();
        assert!(held.abs_diff(2 * fragments.len() / disks) <= 1, "{fragments:?}");
    }
}

/// Checks that the film is whole with each disk left out in turn.
pub fn assert_any_disk_can_go(world: &Arc<World>, film: Ino) {
    for disk in 0..world.disks.len() {
        let engine = world.power_cut(0).open(&[disk]);
        assert!(read_all(&engine, film).unwrap() == noise(1, FILM_BYTES));
        engine.close().unwrap();
    }
}

#[test]
fn changing_the_copies_converts_existing_data() {
    let (world, engine, film) = with_film(3, 1);
    for count in [2, 1, 2] {
        set(&engine, film, "copies", &count.to_string()).unwrap();
        assert_chained(&engine, film, 3, count);
    }
    engine.close().unwrap();
    world.assert_clean();
    assert_any_disk_can_go(&world, film);
}

#[test]
fn a_second_copy_is_not_promised_when_only_one_disk_has_room() {
    let world = World::formatted(2, 1, 0);
    let engine = world.open(&[]);
    let lopsided = put(&engine, "lopsided", &[]);
    set(&engine, lopsided, "stripe", "none").unwrap();
    write(&engine, lopsided, 0, &vec![1; 72 * MIB as usize]).unwrap();
    block_on(engine.wait_until_settled()).unwrap();
    let download = preallocated(&engine, "download", 30 * MIB);
    assert_eq!(set(&engine, download, "copies", "2"), Err(Error::NoSpace));
    block_on(engine.unlink(Ino::ROOT, b"lopsided")).unwrap();
    set(&engine, download, "copies", "2").unwrap();
    engine.close().unwrap();
    world.assert_clean();
}

#[test]
fn converting_a_sparse_file_costs_nothing_for_its_holes() {
    const FRAGMENT_BYTES: u64 = 125_000_000_000;
    let world = World::formatted(2, 1, 0);
    let engine = world.open(&[]);
    let sparse = put(&engine, "sparse", &[]);
    let islands = || (0..200).map(|second| second * FRAGMENT_BYTES + MIB);
    islands().for_each(|offset| write(&engine, sparse, offset, b"island").unwrap());
    block_on(engine.sync()).unwrap();

    let since = Instant::now();
    set(&engine, sparse, "bitrate", "1000G").unwrap();
    set(&engine, sparse, "copies", "2").unwrap();
    block_on(engine.wait_until_settled()).unwrap();
    assert!(since.elapsed() < Duration::from_secs(10));
    engine.close().unwrap();
    for disk in 0..2 {
        let engine = world.power_cut(0).open(&[disk]);
        islands().for_each(|offset| assert_eq!(read(&engine, sparse, offset, 6).unwrap(), b"island"));
        engine.close().unwrap();
    }
}

#[test]
fn a_dead_disk_is_replaced_under_its_number() {
    let (world, engine, film) = with_film(3, 2);
    world.disks[1].set_failed(true);
    assert!(read_all(&engine, film).unwrap() == noise(1, FILM_BYTES));
    assert_eq!(block_on(engine.status()).disks[1].state, DiskState::Failed);
    engine.add_disk(world.device(3), calibration(), Some(1)).unwrap();
    assert_chained(&engine, film, 3, 2);
    let status = block_on(engine.status());
    assert_eq!(status.disks.iter().map(|disk| &disk.name.path).collect::<Vec<_>>(), ["0", "3", "2"]);
    engine.close().unwrap();
    world.assert_clean();
    assert_any_disk_can_go(&world, film);
}

#[test]
fn with_one_copy_a_dead_disk_costs_only_what_was_on_it() {
    let (world, engine, film) = with_film(3, 1);
    let small = put(&engine, "small", b"kept");
    let dead = (copies(&engine, small)[0][0].disk + 1) % 3;
    world.disks[dead].set_failed(true);
    let later = put(&engine, "later", &noise(2, 30 * MIB as usize));
    block_on(engine.wait_until_settled()).unwrap();
    assert!(matches!(read_all(&engine, film), Err(Error::Io(_))));
    let report = block_on(engine.report());
    assert_eq!(report.reach.unreachable.iter().map(|file| &file.path).collect::<Vec<_>>(), ["/film"]);
    assert_eq!(report.status.damaged_count, 0);
    engine.close().unwrap();

    let engine = world.open(&[dead]);
    assert_eq!(read_all(&engine, small).unwrap(), b"kept");
    assert!(read_all(&engine, later).unwrap() == noise(2, 30 * MIB as usize));
    engine.close().unwrap();
    world.disks[dead].set_failed(false);
    let engine = world.open(&[]);
    block_on(engine.wait_until_settled()).unwrap();
    assert_eq!(block_on(engine.status()).damaged_count, 0);
    assert!(read_all(&engine, film).unwrap() == noise(1, FILM_BYTES));
    engine.close().unwrap();
    world.assert_clean();
}

#[test]
fn a_write_that_no_disk_takes_is_never_reported_as_durable() {
    let (world, engine, film) = with_film(2, 1);
    world.disks.iter().for_each(|disk| disk.set_failed(true));
    assert!(matches!(
        write(&engine, film, 0, &[0; 8192]).and_then(|()| block_on(engine.fsync(film))),
        Err(Error::Io(_))
    ));
    assert!(block_on(engine.fsync(film)).is_err() && engine.close().is_err());
    world.disks.iter().for_each(|disk| disk.set_failed(false));
    world.assert_clean();
}

#[test]
fn a_disk_that_comes_back_is_caught_up() {
    let world = World::formatted(2, 2, 0);
    let engine = world.open(&[0]);
    let film = put(&engine, "film", &noise(1, FILM_BYTES));
    engine.close().unwrap();
    let engine = world.open(&[]);
    assert!(copies(&engine, film).iter().all(|copies| copies.len() == 2));
    engine.close().unwrap();
    assert_any_disk_can_go(&world, film);
}

#[test]
fn halves_that_were_written_apart_are_refused() {
    let (world, engine, _) = with_film(2, 2);
    engine.close().unwrap();
    for absent in [0, 1] {
        let engine = world.open(&[absent]);
        put(&engine, "own", &[absent as u8]);
        engine.close().unwrap();
    }
    assert!(matches!(world.assemble(&[]), Err(AssemblyError::Diverged { .. })));
}

#[test]
fn reads_go_round_a_disk_that_hangs() {
    let (world, engine, film) = with_film(2, 2);
    read(&engine, film, 0, 1).unwrap();
    let hung = world.brake.write();
    assert!(read_all(&engine, film).unwrap() == noise(1, FILM_BYTES));
    drop(hung);
    assert_eq!(block_on(engine.status()).disks[0].state, DiskState::Online, "a slow spin-up is no failure");
    engine.close().unwrap();
}

#[test]
fn a_disk_that_may_be_asleep_is_given_45_s_to_spin_up_and_is_put_out_after_60() {
    simulate(0..3, |seed| {
        let world = World::formatted(2, 2, seed);
        let spinning = Calibration { rotation_s: 0.008, ..calibration() };
        tactfs_mkfs::format((0..2).map(|disk| (world.device(disk), spinning.clone())).collect(), 2).unwrap();
        let engine = world.open(&[]);
        let film = put(&engine, "film", &noise(1, FILM_BYTES));
        std::thread::sleep(Duration::from_secs(90));
        let change = |byte: u8| write(&engine, film, 0, &[byte; 9000]).and_then(|()| block_on(engine.fsync(film)));
        std::thread::scope(|scope| {
            let asleep = world.brake.write();
            let changing = scope.spawn(|| change(1));
            std::thread::sleep(Duration::from_secs(45));
            drop(asleep);
            changing.join().unwrap().unwrap();
        });
        assert_eq!(block_on(engine.status()).disks[0].state, DiskState::Online);

        std::thread::sleep(Duration::from_secs(90));
        let (_hung, since) = (world.brake.write(), Instant::now());
        change(2).unwrap();
        assert!((60..70).contains(&since.elapsed().as_secs()));
        assert_eq!(block_on(engine.status()).disks[0].state, DiskState::Failed);
        engine.close().unwrap();
        let engine = world.open(&[0]);
        assert!(read_all(&engine, film).unwrap() == [&[2; 9000], &noise(1, FILM_BYTES)[9000..]].concat());
        engine.close().unwrap();
    });
}

#[test]
fn a_disk_that_hangs_holds_up_neither_mounting_nor_unmounting_for_good() {
    simulate(0..4, |seed| {
        let (world, engine, film) = with_film(2, 2);
        engine.close().unwrap();
        let (assembly, read_only) = (world.assemble(&[]).unwrap(), seed % 2 == 1);
        let _hung_before = (seed < 2).then(|| world.brake.write());
        let engine = Engine::open(assembly, &Options { read_only, ..Options::default() }).unwrap();
        read(&engine, film, 0, 1).unwrap();
        let _hung_after = (seed >= 2).then(|| world.brake.write());
        assert!(read_all(&engine, film).unwrap() == noise(1, FILM_BYTES));
        engine.close().unwrap();
    });
}

#[test]
fn a_pool_grows_and_shrinks_with_its_films_spread_over_it() {
    let (world, engine, film) = with_film(2, 2);
    assert!(matches!(engine.remove_disk(0), Err(Error::Declined(_))));
    engine.add_disk(world.device(2), calibration(), None).unwrap();
    assert_spread(&engine, film, 3);
    engine.remove_disk(0).unwrap();
    assert_spread(&engine, film, 2);
    engine.close().unwrap();
    assert!(matches!(world.assemble(&[1, 2]), Err(AssemblyError::NotAMember(_))));
    world.assert_clean();
    assert_any_disk_can_go(&world, film);
}

#[test]
fn a_disk_is_not_removed_while_its_room_is_promised() {
    let world = World::formatted(2, 1, 0);
    let engine = world.open(&[]);
    preallocated(&engine, "download", 120 * MIB);
    assert!(matches!(engine.remove_disk(0), Err(Error::Declined(reason)) if reason.contains("120 MiB")));
    block_on(engine.unlink(Ino::ROOT, b"download")).and(block_on(engine.sync())).unwrap();
    engine.remove_disk(0).unwrap();
    engine.close().unwrap();
}

#[test]
fn a_full_pool_is_rebuilt_on_a_disk_of_the_same_size() {
    let world = World::formatted(2, 2, 0);
    let engine = world.open(&[]);
    put(&engine, "spare", &noise(2, 5 * MIB as usize));
    let bytes = noise(1, (engine.space().free_blocks * BLOCK) as usize);
    let filler = put(&engine, "filler", &bytes);
    engine.close().unwrap();
    let engine = world.open(&[0]);
    engine.add_disk(world.device(2), calibration(), Some(0)).unwrap();
    block_on(engine.wait_until_settled()).unwrap();
    assert_eq!(block_on(engine.status()).work_failure, None);
    engine.close().unwrap();
    let engine = world.open(&[0, 1]);
    assert!(read_all(&engine, filler).unwrap() == bytes);
    engine.close().unwrap();
}

#[test]
fn waiting_fails_until_there_is_room_for_a_second_copy() {
    simulate([0], |_| {
        let world = World::formatted(2, 1, 0);
        let engine = world.open(&[]);
        let film = put(&engine, "film", &noise(1, FILM_BYTES));
        block_on(engine.wait_until_settled()).unwrap();
        set(&engine, film, "copies", "2").unwrap();
        preallocated(&engine, "filler", engine.space().free_blocks * BLOCK);
        assert!(matches!(block_on(engine.wait_until_settled()), Err(Error::Declined(_))));
        block_on(engine.unlink(Ino::ROOT, b"filler")).unwrap();
        block_on(engine.wait_until_settled()).unwrap();
        assert_chained(&engine, film, 2, 2);
        engine.close().unwrap();
    });
}
