//! Fuzzes the decoders behind the checksums: structures are mutated, and every checksum up to the superblock is made to
//! fit. The offsets are those of docs/format.md.

use std::io::IoSlice;
use std::sync::Arc;

use pollster::block_on;
use rand::prelude::*;
use tactfs_fs::{Engine, Error, Options};
use tactfs_layout::buffer::Buffer;
use tactfs_layout::check::examine;
use tactfs_layout::device::Device;
use tactfs_layout::superblock::{Member, Superblock};
use tactfs_layout::units::{Address, BLOCK, DiskId, Ino, MIB};

use crate::simulation::simulate;
use crate::world::{DISK_BYTES, World, create, noise, put, read, write};

const ROOT_POINTER: usize = 80;
const POINTER_BYTES: usize = 24;
const FORGERIES_PER_SEED: usize = 60;

#[derive(Clone, Copy, Debug)]
enum Target {
    Superblock,
    PageTable,
    DatabasePage,
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes).to_le_bytes()
}

/// Changes a few bytes, mostly in or beside those that are in use, to values that often lie at a limit.
fn mutate(bytes: &mut [u8], random: &mut StdRng) {
    let used: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0).take(random.random_range(8..400)).collect();
    for _ in 0..random.random_range(1..4) {
        let at = (used.choose(random).unwrap_or(&0) + random.random_range(0..4)).min(bytes.len() - 8);
        match random.random_range(0..5) {
            0 => bytes[at] = bytes[at].wrapping_add(*[1, 255].choose(random).unwrap()),
            1 => bytes[at..at + 8].fill(*[0, 255].choose(random).unwrap()),
            2 => {
                let from = used.choose(random).unwrap_or(&0) / 8 * 8;
                bytes.copy_within(from..(from + 8).min(bytes.len()), at / 8 * 8);
            }
            _ => bytes[at] = random.random(),
        }
    }
}

fn load(world: &World, at: Address) -> Buffer {
    let mut block = Buffer::for_overwrite(BLOCK);
    world.disks[at.disk.index()].read_at(at.offset(), &mut block).unwrap();
    block
}

fn store(world: &World, at: Address, block: &[u8]) {
    world.disks[at.disk.index()].write_at(at.offset(), &[IoSlice::new(block)]).unwrap();
}

/// Mutates a page `depth` levels below the one that `pointer` names.
fn forge_page(world: &World, pointer: &mut [u8], depth: usize, random: &mut StdRng) {
    let unpack = |packed: u64| Address { disk: DiskId((packed >> 48) as u16), block: packed % (1 << 48) };
    let copies = pointer[..16].as_chunks().0.iter().map(|&packed| u64::from_le_bytes(packed));
    let copies: Vec<Address> = copies.filter(|&packed| packed != 0).map(unpack).collect();
    let mut page = load(world, copies[0]);
    match depth.checked_sub(1) {
        None => mutate(&mut page, random),
        Some(depth) => {
            let children = page.chunks_exact_mut(POINTER_BYTES).filter(|child| child[..8] != [0; 8]);
            forge_page(world, children.choose(random).unwrap(), depth, random);
        }
    }
    copies.into_iter().for_each(|copy| store(world, copy, &page));
    pointer[16..].copy_from_slice(&checksum(&page));
}

fn forge(world: &Arc<World>, target: Target, random: &mut StdRng) {
    let pool = world.assemble(&[]).unwrap().pool;
    let disk = pool.disks().choose(random).unwrap().0;
    let mut superblock = Superblock::decode(&load(world, Address { disk, block: 0 })).unwrap();
    superblock.pool.generation += 1;
    let mut block = superblock.encode();
    let pages = u64::from_le_bytes(*block[ROOT_POINTER - 8..].first_chunk().unwrap()) / BLOCK;
    let height = (pages - 1).ilog(BLOCK / POINTER_BYTES as u64) as usize + 1;
    let root = ROOT_POINTER..ROOT_POINTER + POINTER_BYTES;
    match target {
        Target::Superblock => {
            let part = [16..ROOT_POINTER + 32, 256..400, 1024..1200].choose(random).unwrap().clone();
            mutate(&mut block[part], random);
        }
        Target::PageTable => forge_page(world, &mut block[root], random.random_range(0..height), random),
        Target::DatabasePage => forge_page(world, &mut block[root], height, random),
    }
    let sum = checksum(&block[16..]);
    block[8..16].copy_from_slice(&sum);
    Member::slots(DISK_BYTES / BLOCK).for_each(|slot| store(world, Address { disk, block: slot }, &block));
}

/// Does all that a user might, and returns whether any of it failed.
fn exercise(world: &Arc<World>, film: Ino, read_only: bool) -> bool {
    let options = Options { cache_bytes: 32 * MIB, read_only, ..Options::default() };
    let opened = world.power_cut(0).assemble(&[]).ok().and_then(|assembly| Engine::open(assembly, &options).ok());
    let worked = opened.is_some_and(|engine| {
        let outcomes = [
            block_on(engine.list(Ino::ROOT, 2, 1000)).map(drop),
            read(&engine, film, 0, MIB).map(drop),
            write(&engine, film, 9000, &[1; 9000]),
            create(&engine, Ino::ROOT, "new", 0o100_644).map(drop),
            block_on(engine.unlink(Ino::ROOT, b"7")),
            engine.start_scrub().and(block_on(engine.wait_until_settled())),
        ];
        block_on(engine.status());
        engine.room(None);
        engine.close().is_ok() && outcomes.iter().all(|outcome| matches!(outcome, Ok(()) | Err(Error::ReadOnly)))
    });
    if let Ok(store) = world.store() {
        let examination = examine(&store);
        if !read_only {
            _ = examination.repair(&store);
        }
    }
    !worked
}

#[test]
fn forged_structures_give_errors_and_no_panic_or_hang() {
    let outcomes = simulate(crate::seeds(0..6), |seed| {
        let pristine = World::formatted(2, 2, seed);
        let engine = pristine.open(&[]);
        let film = put(&engine, "film", &noise(1, 300_000));
        (0..40).for_each(|number| _ = put(&engine, &number.to_string(), b"small"));
        engine.close().unwrap();

        let target = [Target::Superblock, Target::PageTable, Target::DatabasePage][seed as usize % 3];
        let mut random = StdRng::seed_from_u64(seed);
        let is_refused = |number: &usize| {
            println!("{target:?}, forgery {number}");
            let world = pristine.power_cut(0);
            forge(&world, target, &mut random);
            // While it writes over a forged page, redb may panic twice, which nothing can catch.
            exercise(&world, film, matches!(target, Target::DatabasePage))
        };
        (0..FORGERIES_PER_SEED).filter(is_refused).count()
    });
    // If all were refused, the checksums would not be fitting; if none, the mutations would not be reaching anything.
    let refused: usize = outcomes.iter().map(|count| count.parse::<usize>().unwrap()).sum();
    assert!((1..FORGERIES_PER_SEED * outcomes.len()).contains(&refused), "{outcomes:?}");
}
