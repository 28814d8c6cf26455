//! Power cuts at random moments of a random workload, and again while the pool recovers.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pollster::block_on;
use rand::prelude::*;
use tactfs_layout::units::BLOCK;

use crate::model::Model;
use crate::simulation::simulate;
use crate::workload::{Moment, Workload};
use crate::world::{World, calibration};

const STEPS: usize = 120;

/// The chance of a cut before each write and flush: `TACTFS_CUT_CHANCE`, or else `usual`.
pub fn cut_chance(usual: f64) -> f64 {
    std::env::var("TACTFS_CUT_CHANCE").map_or(usual, |text| text.parse().expect("TACTFS_CUT_CHANCE is from 0 to 1"))
}

/// Whether `found` could be what is left of a file that went through `versions`, the first of them durable.
pub fn is_mixture(found: &[u8], versions: &[&Arc<Vec<u8>>]) -> bool {
    let sizes = versions.iter().map(|version| version.len());
    let fits = (sizes.clone().min().unwrap()..=sizes.max().unwrap()).contains(&found.len());
    fits && found.chunks(BLOCK as usize).zip((0..).step_by(BLOCK as usize)).all(|(block, start)| {
        let byte_was =
            |at: usize, byte: u8| versions.iter().any(|version| version.get(at).copied().unwrap_or(0) == byte);
        versions.iter().any(|version| version.get(start..start + block.len()) == Some(block))
            || block.iter().zip(start..).all(|(&byte, at)| byte_was(at, byte))
    })
}

/// `history` ends with the step during which the power went.
pub fn judge(found: &Model, history: &[Moment]) -> Result<(), String> {
    let promised = &history[history.len() - 2];
    let survived = (promised.names_floor..history.len()).find(|&index| history[index].model.entries == found.entries);
    let survived = survived.ok_or("the names are in no state that they were in since the last fsync")?;
    for (ino, bytes) in &found.files {
        let floor = promised.content_floors.get(ino).max(history[survived].replaced_at.get(ino)).copied().unwrap_or(0);
        let versions: Vec<_> = history[floor..].iter().filter_map(|moment| moment.model.files.get(ino)).collect();
        if !is_mixture(bytes, &versions) {
            return Err(format!("{ino:?} has lost data, or has bytes that it never had"));
        }
    }
    Ok(())
}

/// Checks and mounts what a cut has left. Returns how many cuts that was, with those during the recovery.
pub fn recover(
    world: &Arc<World>,
    history: &[Moment],
    (suspect, hiccups): (Option<usize>, bool),
    depth: usize,
) -> Result<usize, String> {
    let mut problems = tactfs_layout::check::examine(&world.store().map_err(|error| error.to_string())?).problems;
    // A disk that was put out during a commit lacks its copies of that one's pages, until it has caught up.
    let is_behind = hiccups && world.assemble(&[]).unwrap().pool.disks().any(|(_, member)| member.behind);
    problems.retain(|problem| {
        (suspect.is_none() && !is_behind) || !problem.ends_with("copies of metadata pages are damaged")
    });
    if !problems.is_empty() {
        return Err(format!("{problems:?}"));
    }
    let without = suspect.filter(|_| world.control().random.random_bool(0.3));
    world.control().cut_chance = if depth == 0 { 0.01 } else { 0.0 };
    let engine = world.open(without.as_slice());
    let found = Model::of(&engine).map_err(|error| error.to_string());
    let settled = block_on(engine.wait_until_settled()).and(engine.close()).map_err(|error| error.to_string());
    judge(&found?, history).and(settled)?;
    let cuts = std::mem::take(&mut world.control().cuts);
    cuts.iter().try_fold(1, |count, (_, again)| Ok(count + recover(again, history, (suspect, hiccups), depth + 1)?))
}

/// Odd seeds have two copies, and one disk that is treacherous or dies and is replaced. Half of the others have a
/// pool that is kept full.
/// Returns the number of cuts, and a digest of the writes.
fn run(seed: u64, lying: bool) -> Result<(usize, u64), String> {
    let (mut random, members) = (StdRng::seed_from_u64(seed), 1 + (seed / 2 % 3) as usize);
    let (members, copies) = if seed % 2 == 1 { (members.max(2), 2) } else { (members, 1) };
    let world = World::formatted(members, copies, seed);
    let mut workload = Workload::new(&world, seed);
    let suspect = (copies == 2).then(|| random.random_range(0..members));
    let mut control = world.control();
    (control.cut_chance, control.lying) = (cut_chance(0.04), lying);
    control.treacherous = suspect.filter(|_| random.random());
    control.dying = suspect.filter(|_| random.random()).map(|disk| (disk, random.random_range(1..100)));
    drop(control);

    let is_crowded = seed % 4 == 2;
    if is_crowded {
        workload.crowd();
    }
    let change_at = random.random_range(0..STEPS);
    for step in 0..STEPS {
        workload.step();
        if step == change_at {
            let (spare, replacing) =
                (world.device(members), suspect.or(Some(0).filter(|_| random.random() && !is_crowded)));
            workload.record(|workload| workload.engine.add_disk(spare, calibration(), replacing).unwrap());
        } else if random.random_bool(0.02) {
            workload.record(|workload| workload.engine.start_scrub().unwrap());
        } else if random.random_bool(0.01) {
            workload.record(Workload::remount);
        }
    }
    workload.record(|workload| workload.engine.close().unwrap());
    let cuts = std::mem::take(&mut world.control().cuts);
    let trace = world.control().trace.finish();
    cuts.iter().try_fold((0, trace), |(count, _), (step, cut)| {
        let recovered = recover(cut, &workload.history[..=*step], (suspect, false), 0);
        Ok((count + recovered.map_err(|fault| format!("step {step}: {fault}"))?, trace))
    })
}

#[test]
fn power_cuts_lose_nothing_that_was_fsynced() {
    let counts = simulate(crate::seeds(0..18), |seed| run(seed, false).unwrap().0);
    let cuts: usize = counts.iter().map(|count| count.parse::<usize>().unwrap()).sum();
    println!("{cuts} power cuts survived");
    assert!(cuts > 0);
}

/// Disks stall, give errors and are reset, one at a time or all together, and no operation may fail for that. Returns
/// the numbers of cuts and of failed requests.
fn run_with_hiccups(seed: u64) -> Result<(usize, u64), String> {
    let (mut random, copies) = (StdRng::seed_from_u64(seed), 1 + seed as u8 % 2);
    let members = (1 + (seed / 2 % 3) as usize).max(copies.into());
    let world = World::formatted(members, copies, seed);
    world.control().timeout = Duration::from_secs(30);
    world.control().discards = seed % 4 < 2;
    let mut workload = Workload::new(&world, seed);
    world.control().cut_chance = cut_chance(0.02);
    world.control().hiccup_chance = (0.1, members);
    let (change_at, mut errors) = (random.random_range(0..STEPS), 0);
    for step in 0..STEPS {
        workload.step();
        if step == change_at {
            let (spare, replacing) = (world.device(members), Some(0).filter(|_| random.random()));
            workload.record(|workload| workload.engine.add_disk(spare, calibration(), replacing).unwrap());
            world.control().hiccup_chance.1 += 1;
        } else if random.random_bool(0.02) {
            workload.record(|workload| workload.engine.start_scrub().unwrap());
        } else if random.random_bool(0.01) {
            workload.record(Workload::remount);
        } else if random.random_bool(0.05) {
            std::thread::sleep(Duration::from_secs(3));
        }
        let status = block_on(workload.engine.status());
        assert_eq!((status.damaged_count, status.lost_metadata_pages, status.halted), (0, 0, None));
        errors = errors.max(status.disks.iter().map(|disk| disk.errors).sum());
    }
    workload.record(|workload| workload.engine.close().unwrap());
    let last = (workload.history.len() - 1, world.power_cut(seed));
    let cuts = std::mem::take(&mut world.control().cuts);
    cuts.iter().chain([&last]).try_fold((0, errors), |(count, _), (step, cut)| {
        let recovered = recover(cut, &workload.history[..=*step], (None, true), 0);
        Ok((count + recovered.map_err(|fault| format!("step {step}: {fault}"))?, errors))
    })
}

#[test]
fn hiccups_and_power_cuts_among_them_lose_nothing_that_was_fsynced() {
    let counts = simulate(crate::seeds(0..6), |seed| run_with_hiccups(seed).unwrap());
    println!("power cuts and failed requests: {counts:?}");
    assert!(counts.len() == 1 || counts.iter().any(|count| !count.ends_with(" 0)")));
}

#[test]
fn a_seed_replays_a_run() {
    let runs = simulate(crate::seeds(2..4).flat_map(|seed| [seed, seed]), |seed| {
        let start = Instant::now();
        (run(seed, false), start.elapsed())
    });
    runs.chunks(2).for_each(|pair| assert_eq!(pair[0], pair[1]));
    assert!(runs.chunks(2).skip(1).all(|pair| pair[0] != runs[0]));
}

#[test]
fn the_test_notices_disks_that_ignore_flushes() {
    assert_eq!(simulate([0], |seed| run(seed, true).is_err()), ["true"]);
}
