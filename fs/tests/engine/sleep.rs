//! Disks that spin down, with a cache and without, on simulated time.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use pollster::block_on;
use tactfs_fs::Engine;
use tactfs_fs::report::DiskState;
use tactfs_layout::units::{Ino, MIB};

use crate::caches::cache_of;
use crate::simulation::simulate;
use crate::world::{World, noise, put, read_all};

const DISKS: usize = 4;
const RATE: usize = 512_000;
const SECONDS: usize = 90;
const SPIN_UP: Duration = Duration::from_secs(10);
const NIGHT: Duration = Duration::from_secs(200);

fn film() -> Vec<u8> {
    let number = |value: usize| (value as u32).to_le_bytes();
    let (size, format) =
        (RATE * SECONDS, [&[1, 0, 2, 0][..], &number(RATE / 4), &number(RATE), &[4, 0, 16, 0]].concat());
    [&b"RIFF"[..], &number(size + 36), b"WAVEfmt ", &number(16), &format, b"data", &number(size), &noise(1, size)]
        .concat()
}

/// A film and its posters, on a new mount whose disks have gone to sleep.
fn library(seed: u64, copies: u8, has_cache: bool) -> (Arc<World>, Engine, Ino, Vec<Ino>) {
    let world = World::spinning(DISKS, copies, seed);
    let engine = world.open(&[]);
    if has_cache {
        world.add_cache(&engine, DISKS);
    }
    let (ino, posters) = (
        put(&engine, "film", &film()),
        (0..50).map(|number| put(&engine, &format!("{number}.jpg"), &noise(number, 70_000))),
    );
    let posters = posters.collect();
    block_on(engine.wait_until_settled()).unwrap();
    engine.close().unwrap();
    let engine = world.open(&[]);
    sleep(NIGHT);
    world.control().spin_up = Some((DISKS, SPIN_UP));
    (world, engine, ino, posters)
}

fn requests(world: &World, disks: usize) -> u64 {
    world.control().requests.range(..disks).map(|(_, (count, _))| count).sum()
}

/// Returns how long the start took, and the longest wait after it. `at_second` is called as each begins.
fn watch(engine: &Engine, ino: Ino, mut at_second: impl FnMut(usize)) -> (Duration, Duration) {
    let (film, mut zero, mut waits) = (film(), Instant::now(), Vec::new());
    let handle = block_on(engine.open_file(ino, false, None)).unwrap().handle;
    for (quarter, wanted) in film.chunks(RATE / 4).enumerate() {
        let due = zero + Duration::from_millis(250) * quarter as u32;
        sleep(due.saturating_duration_since(Instant::now()));
        if quarter % 4 == 0 {
            at_second(quarter / 4);
        }
        assert!(*block_on(engine.read(handle, (quarter * RATE / 4) as u64, RATE as u64 / 4)).unwrap() == *wanted);
        waits.push(due.elapsed());
        zero += due.elapsed();
    }
    engine.release(handle);
    (waits[..8].iter().sum(), waits[8..].iter().copied().max().unwrap())
}

fn assert_no_fault(engine: &Engine) {
    let report = block_on(engine.report());
    assert!(report.status.disks.iter().all(|disk| (disk.state, disk.errors) == (DiskState::Online, 0)), "{report:?}");
    assert!(report.status.glitches == 0 && report.status.work.is_none(), "{report:?}");
    assert!(report.stalls.recent_stalls.iter().all(|stall| stall.total.cause == "waking"), "{report:?}");
}

#[test]
fn with_a_cache_browsing_wakes_no_disk_and_a_film_starts_at_once_and_lets_them_rest() {
    simulate([1, 2], |seed| {
        let (world, engine, ino, posters) = library(seed, seed as u8, true);
        let before = requests(&world, DISKS);
        assert!((0..).zip(posters).all(|(number, ino)| read_all(&engine, ino).unwrap() == noise(number, 70_000)));
        assert_eq!(requests(&world, DISKS), before);

        let mut at_half = 0;
        let (start, stall) =
            watch(&engine, ino, |second| at_half = if second == 45 { requests(&world, DISKS) } else { at_half });
        assert!(start.max(stall) < Duration::from_millis(100), "{start:?} {stall:?}");
        assert!(at_half > before && requests(&world, DISKS) == at_half);
        assert_no_fault(&engine);
        assert!(cache_of(&engine).figures.film_bytes > 30 * MIB);
    });
}

#[test]
fn a_film_plays_on_from_the_disks_when_the_cache_is_pulled() {
    simulate([0], |seed| {
        let (world, engine, ino, _) = library(seed, 1, true);
        let (_, stall) = watch(&engine, ino, |second| _ = (second == 50).then(|| world.unplug(DISKS)));
        assert!(stall < SPIN_UP + Duration::from_secs(2), "{stall:?}");
        assert_eq!(cache_of(&engine).state, DiskState::Failed);
    });
}

#[test]
fn without_a_cache_a_film_waits_for_one_spin_up_and_that_is_no_fault() {
    simulate([1, 2], |seed| {
        let (_, engine, ino, _) = library(seed, seed as u8, false);
        let (start, stall) = watch(&engine, ino, |_| {});
        assert!(start >= SPIN_UP && start + stall < SPIN_UP + Duration::from_secs(2), "{start:?} {stall:?}");
        assert_no_fault(&engine);
    });
}

#[test]
fn a_write_to_a_sleeping_pool_waits_for_one_spin_up_even_a_slow_one_and_puts_no_disk_out() {
    simulate([0], |seed| {
        let (world, engine, ..) = library(seed, 2, false);
        let (spin_up, began) = (Duration::from_secs(45), Instant::now());
        world.control().spin_up = Some((DISKS, spin_up));
        block_on(engine.fsync(put(&engine, "new", &noise(7, 30 * MIB as usize)))).unwrap();
        assert!(began.elapsed() < spin_up + Duration::from_secs(5), "{:?}", began.elapsed());
        assert_no_fault(&engine);
    });
}

#[test]
fn an_idle_pool_does_no_io_at_all_however_often_it_is_asked_how_it_is() {
    simulate([0, 1], |seed| {
        let (world, engine, ino, _) = library(seed, 2, seed == 1);
        watch(&engine, ino, |_| {});
        put(&engine, "late", b"news");
        sleep(NIGHT);
        let before = requests(&world, DISKS + 1);
        for _ in 0..20 {
            assert!(block_on(engine.report()).reach.disk_health.iter().all(|disk| disk.resting && disk.idle_s > 100.0));
            assert!(engine.room(None).streams > 0 && engine.space().free_blocks > 0);
            sleep(Duration::from_secs(30));
        }
        assert_eq!(requests(&world, DISKS + 1), before);
    });
}
