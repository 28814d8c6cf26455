//! A cache that dies, rots, is pulled, loses power, or comes back to a pool that has gone on without it.

use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::Engine;
use tactfs_fs::report::{CacheStatus, DiskState};
use tactfs_layout::cache::Header;
use tactfs_layout::units::{BLOCK, Ino, MIB};

use crate::model::Model;
use crate::power_cuts::{cut_chance, recover};
use crate::simulation::simulate;
use crate::workload::Workload;
use crate::world::{DISK_BYTES, Hiccup, World, noise, put, read_all, write};

pub fn cache_of(engine: &Engine) -> CacheStatus {
    block_on(engine.report()).cache.unwrap()
}

fn offer(world: &Arc<World>, engine: &Engine, cache: usize) {
    if let Some(header) = Header::read(&*world.disks[cache]) {
        // It may fail again at once.
        _ = engine.offer_cache(world.device(cache), header);
    }
}

/// Returns how much was read from the cache.
fn run(seed: u64) -> Result<u64, String> {
    let (mut random, cache) = (StdRng::seed_from_u64(seed), 3);
    let world = match seed % 3 {
        0 => World::protected(&[96; 3], &tactfs_mkfs::Protection { parity: 1, enclosures: Vec::new() }, seed),
        copies => World::formatted(cache, copies as u8, seed),
    };
    let (mut workload, mut read_bytes) = (Workload::new(&world, seed), 0);
    world.add_cache(&workload.engine, cache);
    world.control().cut_chance = cut_chance(0.004);
    for _ in 0..100 {
        workload.step();
        match random.random_range(0..40) {
            0 => world.control().treacherous = random.random::<bool>().then_some(cache),
            1 => world.unplug(cache),
            2 => world.hiccup(
                cache,
                *[Hiccup::Stall, Hiccup::Errors].choose(&mut random).unwrap(),
                Duration::from_secs(3),
            ),
            3 => (0..300).for_each(|_| world.disks[cache].flip_bit(random.random_range(BLOCK..DISK_BYTES / 4))),
            4..8 => offer(&world, &workload.engine, cache),
            8..12 => {
                workload.record(|workload| block_on(workload.engine.wait_until_settled()).unwrap());
                world.control().leaves_cache_out = random.random_bool(0.25);
                workload.record(Workload::remount);
                assert!(Model::of(&workload.engine).unwrap().files == workload.model().files);
                read_bytes += cache_of(&workload.engine).figures.read_bytes;
            }
            _ => {}
        }
        let status = block_on(workload.engine.status());
        assert!(
            status.damaged_count == 0 && status.halted.is_none() && status.disks.iter().all(|disk| disk.errors == 0)
        );
    }
    workload.record(|workload| workload.engine.close().unwrap());
    let cuts = std::mem::take(&mut world.control().cuts);
    for (step, cut) in &cuts {
        recover(cut, &workload.history[..=*step], (None, false), 1).map_err(|fault| format!("step {step}: {fault}"))?;
    }
    Ok(read_bytes)
}

#[test]
fn whatever_befalls_the_cache_no_byte_is_wrong_and_nothing_is_lost() {
    let read = simulate(crate::seeds(0..6), |seed| run(seed).unwrap());
    assert!(read.iter().map(|bytes| bytes.parse::<u64>().unwrap()).sum::<u64>() > 10 * MIB, "{read:?}");
}

/// Every such block has the same CRC-32C.
fn self_checked_block(seed: u64) -> Vec<u8> {
    let mut block = noise(seed, BLOCK as usize - 4);
    block.extend((crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &block) as u32).to_le_bytes());
    block
}

#[test]
fn a_pool_that_was_put_back_and_changed_gets_nothing_from_the_cache_of_its_other_life() {
    simulate([0], |seed| {
        let world = World::formatted(1, 1, seed);
        let engine = world.open(&[]);
        world.add_cache(&engine, 1);
        let ino = put(&engine, "pages", &self_checked_block(0));
        engine.close().unwrap();

        let backup = world.power_cut(seed);
        for (life, seed) in [(&world, 1), (&backup, 2)] {
            life.control().leaves_cache_out = seed == 2;
            let engine = life.open(&[]);
            write(&engine, ino, 0, &self_checked_block(seed)).unwrap();
            block_on(engine.wait_until_settled()).unwrap();
            engine.close().unwrap();
        }
        let mut assembly = backup.assemble(&[]).unwrap();
        assembly.cache = Some((world.device(1), Header::read(&*world.disks[1]).unwrap()));
        let engine = Engine::open(assembly, &Default::default()).unwrap();
        assert!(read_all(&engine, ino).unwrap() == self_checked_block(2));
        assert_eq!((cache_of(&engine).state, cache_of(&engine).errors), (DiskState::Online, 0));
    });
}

#[test]
fn a_scrub_finds_rot_on_the_disks_behind_a_good_cache_and_a_copy_puts_no_film_in_it() {
    simulate([0], |seed| {
        let (world, film) = (World::formatted(2, 2, seed), noise(1, 30 * MIB as usize));
        let engine = world.open(&[]);
        world.add_cache(&engine, 2);
        let (poster, large) = (put(&engine, "poster", &noise(2, 50_000)), put(&engine, "film", &film));
        block_on(engine.wait_until_settled()).unwrap();
        let place = block_on(engine.layout(poster)).unwrap().fragments[0].copies[0].clone();
        engine.close().unwrap();
        world.disks[place.disk].flip_bit(place.disk_offset);

        let engine = world.open(&[]);
        assert!(read_all(&engine, large).unwrap() == film);
        engine.start_scrub().unwrap();
        block_on(engine.wait_until_settled()).unwrap();
        assert_eq!((block_on(engine.status()).bad_copies, cache_of(&engine).figures.film_bytes), (1, 0));
    });
}

#[test]
fn what_is_deleted_leaves_the_cache_even_if_that_was_away() {
    simulate([0], |seed| {
        let world = World::formatted(1, 1, seed);
        let engine = world.open(&[]);
        world.add_cache(&engine, 1);
        let kept_after = |change: &dyn Fn()| {
            change();
            block_on(engine.wait_until_settled()).unwrap();
            sleep(Duration::from_secs(100));
            cache_of(&engine).figures.kept_bytes
        };
        let delete = |name: &str| block_on(engine.unlink(Ino::ROOT, name.as_bytes())).unwrap();
        assert_eq!(
            kept_after(&|| _ = ["a", "b", "c"].map(|name| put(&engine, name, &noise(1, MIB as usize)))),
            3 * MIB
        );
        assert_eq!(kept_after(&|| delete("a")), 2 * MIB);
        assert_eq!(kept_after(&|| world.unplug(1)), 0);
        assert_eq!((kept_after(&|| delete("c")), cache_of(&engine).state), (0, DiskState::Failed));
        assert_eq!(kept_after(&|| offer(&world, &engine, 1)), MIB);
    });
}
