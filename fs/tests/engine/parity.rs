//! Pools with parity: what they store, and what they can do without.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Allocation, Changes, Engine, Error, Expect};
use tactfs_layout::protection::Scheme;
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_mkfs::Protection;

use crate::simulation::simulate;
use crate::world::{Hiccup, World, create, noise, put, read, read_all, write};

pub fn with_parity(sizes_mib: &[u64], parity: u8, seed: u64) -> Arc<World> {
    World::protected(sizes_mib, &Protection { parity, enclosures: Vec::new() }, seed)
}

/// Once all has settled.
fn used_mib(engine: &Engine) -> f64 {
    block_on(engine.wait_until_settled()).unwrap();
    block_on(engine.status()).disks.iter().map(|disk| disk.used_bytes).sum::<u64>() as f64 / MIB as f64
}

fn written_bytes(engine: &Engine) -> u64 {
    block_on(engine.wait_until_settled()).unwrap();
    block_on(engine.status()).disks.iter().map(|disk| disk.written_bytes).sum()
}

fn set(engine: &Engine, ino: Ino, name: &str, value: Option<&str>) {
    let name = format!("user.tactfs.{name}");
    block_on(engine.set_attribute(ino, name.as_bytes(), value.map(str::as_bytes), Expect::Either)).unwrap();
}

#[test]
fn unlike_disks_store_what_was_foretold() {
    for (parity, least_mib) in [(1, 320), (2, 210)] {
        let world = with_parity(&[140, 120, 120, 90, 70], parity, 1);
        let (engine, film) = (world.open(&[]), noise(1, 21 * MIB as usize + 77));
        let (foretold, mut stored) = (engine.space().free_blocks * BLOCK, 0);
        for number in 0.. {
            let ino = create(&engine, Ino::ROOT, &number.to_string(), 0o100_644).unwrap();
            let outcome = write(&engine, ino, 0, &film);
            stored += block_on(engine.attributes(ino)).unwrap().inode.size;
            if outcome.is_err() {
                assert_eq!(outcome, Err(Error::NoSpace));
                break;
            }
        }
        assert!(stored > least_mib * MIB && stored.abs_diff(foretold) < foretold / 25, "{stored} of {foretold}");
        engine.close().unwrap();
        world.assert_clean();
    }
}

#[test]
fn a_file_ends_up_in_wide_groups_however_it_was_written() {
    let (world, film) = (with_parity(&[96; 5], 1, 1), noise(2, 24 * MIB as usize));
    let engine = world.open(&[]);
    let empty = used_mib(&engine);
    for (name, piece, is_shuffled) in [("copy", MIB, false), ("recording", 100_000, false), ("download", MIB / 8, true)]
    {
        let (ino, mut starts) = (put(&engine, name, b""), Vec::from_iter((0..film.len()).step_by(piece as usize)));
        if is_shuffled {
            starts.shuffle(&mut StdRng::seed_from_u64(3));
        }
        for (count, start) in starts.into_iter().enumerate() {
            write(&engine, ino, start as u64, &film[start..film.len().min(start + piece as usize)]).unwrap();
            if piece < MIB && count % 4 == 0 {
                block_on(engine.fsync(ino)).unwrap();
            }
        }
        let used = used_mib(&engine) - empty;
        assert!((30.0..32.0).contains(&used), "the {name} takes {used} MiB");
        assert!(read_all(&engine, ino).unwrap() == film);

        let before = written_bytes(&engine);
        write(&engine, ino, film.len() as u64, b"more").unwrap();
        assert!(written_bytes(&engine) - before < 2 * MIB, "appending rewrote the {name}");
        block_on(engine.unlink(Ino::ROOT, name.as_bytes())).unwrap();
    }
    engine.close().unwrap();
    world.assert_clean();
}

#[test]
fn groups_give_their_space_back_when_most_of_their_data_has_gone_or_a_file_asks_for_copies() {
    let (world, film) = (with_parity(&[96; 5], 1, 1), noise(3, 16 * MIB as usize));
    let engine = world.open(&[]);
    let (empty, ino) = (used_mib(&engine), put(&engine, "film", &film));
    let used = || (used_mib(&engine) - empty).floor() as u64;
    assert_eq!(used(), 20);
    for (copies, expected) in [(Some("1"), 16), (Some("2"), 32), (None, 20)] {
        set(&engine, ino, "copies", copies);
        assert_eq!(used(), expected, "{copies:?}");
    }
    block_on(engine.change(ino, &Changes { size: Some(MIB), ..Changes::default() })).unwrap();
    assert_eq!(used(), 2);
    assert!(read_all(&engine, ino).unwrap() == film[..MIB as usize]);
    engine.close().unwrap();
    world.assert_clean();
}

#[test]
fn a_pool_changes_between_copies_and_parity_across_remounts_and_keeps_its_promises() {
    let (world, film) = (World::formatted(5, 1, 1), noise(4, 24 * MIB as usize));
    let mut engine = world.open(&[]);
    let empty = used_mib(&engine);
    let (ino, small, download) =
        (put(&engine, "film", &film), put(&engine, "small", &film[..9]), put(&engine, "download", b""));
    block_on(engine.allocate(download, 0, 8 * MIB, Allocation { punch: false, reserve: true, extend: true })).unwrap();
    let schemes = [(Scheme::Parity(1), 30), (Scheme::Parity(2), 40), (Scheme::Copies(3), 72), (Scheme::Copies(2), 48)];
    for (scheme, expected) in schemes.into_iter().chain([(Scheme::Parity(1), 30), (Scheme::Copies(1), 24)]) {
        engine.protect(scheme).unwrap();
        engine.close().unwrap();
        world.assert_clean();
        engine = world.open(&[]);
        assert_eq!((used_mib(&engine) - empty).round() as u64, expected, "{scheme:?}");
        assert!(read_all(&engine, ino).unwrap() == film);
        assert_eq!(block_on(engine.layout(small)).unwrap().fragments[0].copies.len(), usize::from(scheme.copies()));
    }

    let filler = put(&engine, "filler", &noise(5, 150 * MIB as usize));
    let refusal = engine.protect(Scheme::Copies(3)).unwrap_err().to_string();
    assert!(refusal.contains("delete files or add a disk"), "{refusal}");
    assert_eq!(block_on(engine.layout(filler)).unwrap().fragments[0].copies.len(), 1);
    engine.close().unwrap();
}

/// Closed, with a film of wide groups.
fn with_film(parity: u8) -> (Arc<World>, Ino, Vec<u8>) {
    let (world, film) = (with_parity(&[96; 5], parity, 1), noise(6, 24 * MIB as usize));
    let engine = world.open(&[]);
    let ino = put(&engine, "film", &film);
    block_on(engine.wait_until_settled()).and(engine.close()).unwrap();
    (world, ino, film)
}

#[test]
fn a_lost_shard_costs_one_read_of_parity_in_its_place() {
    // On real time, a busy machine makes a disk seem stalled, and others are then read in its place.
    simulate(0..2, |seed| {
        let (parity, without) = [(1, &[3][..]), (2, &[3, 4])][seed as usize];
        let (world, ino, film) = with_film(parity);
        let engine = Engine::open(world.assemble(without).unwrap(), &Default::default()).unwrap();
        let read_bytes = || block_on(engine.status()).disks.iter().map(|disk| disk.read_bytes).sum::<u64>();
        block_on(engine.wait_until_settled()).unwrap();
        let before = read_bytes();
        assert!(read_all(&engine, ino).unwrap() == film);
        // With two lost from one group, each reads both parities.
        let (read, most) = (read_bytes() - before, film.len() as u64 * if parity == 1 { 21 } else { 30 } / 20);
        assert!(read <= most, "{read} bytes were read");
        engine.close().unwrap();
    });
}

#[test]
fn a_disk_that_stalls_or_errs_is_passed_by_and_taken_back() {
    simulate(0..4, |seed| {
        let (world, ino, film) = with_film(1);
        world.control().timeout = Duration::from_secs(30);
        let (engine, since, length) = (world.open(&[]), Instant::now(), Duration::from_secs(60));
        world.hiccup(seed as usize, if seed % 2 == 0 { Hiccup::Stall } else { Hiccup::Errors }, length);
        assert!(read_all(&engine, ino).unwrap() == film && since.elapsed().as_secs() < 3);
        let new = put(&engine, "new", &film[..9 * MIB as usize]);
        block_on(engine.fsync(new)).unwrap();
        std::thread::sleep(2 * length);
        block_on(engine.wait_until_settled()).and(engine.close()).unwrap();
        world.assert_clean();
        let engine = world.open(&[4]);
        assert!(read_all(&engine, ino).unwrap() == film && read_all(&engine, new).unwrap() == film[..9 * MIB as usize]);
    });
}

#[test]
fn past_the_limit_the_rest_is_read_and_the_file_is_named() {
    let (world, ino, film) = with_film(1);
    for without in [[0, 1], [1, 2], [3, 4]] {
        let engine = world.power_cut(0).open(&without);
        let pieces = film.chunks(MIB as usize).zip((0..).step_by(MIB as usize));
        let outcomes = pieces.map(|(piece, at)| read(&engine, ino, at, MIB).map(|found| assert!(found == piece)));
        let readable = outcomes.flatten().count();
        assert!((10..24).contains(&readable), "{readable} MiB without {without:?}");
        let report = block_on(engine.report());
        assert_eq!((report.status.damaged_count, &*report.reach.unreachable[0].path), (0, "/film"));
        engine.close().unwrap();
    }
}
