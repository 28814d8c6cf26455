//! The real engine on simulated disks, with no mount.

#![allow(clippy::unwrap_used, reason = "a failed step should fail the test")]

mod busy_files;
mod caches;
mod checked_groups;
mod damage;
mod departures;
mod dropped_flushes;
mod failures;
mod forgery;
mod full_pools;
mod hiccups;
mod hosts;
mod intents;
mod large_metadata;
mod member_changes;
mod metadata_disks;
mod metadata_space;
mod model;
mod moves;
mod parity;
mod parity_cuts;
mod power_cuts;
mod repair;
mod semantics;
mod simulation;
mod sleep;
mod streams;
mod superblocks;
mod unasked;
mod upgrades;
mod workload;
mod world;

use std::ops::Range;

/// The seeds to try: `TACTFS_SEEDS` as `7` or `0..500`, or else `usual`.
fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("TACTFS_SEEDS") else { return usual };
    let parse = |number: &str| number.parse().expect("TACTFS_SEEDS is a number or a range such as 0..500");
    text.split_once("..").map_or_else(|| parse(&text)..parse(&text) + 1, |(start, end)| parse(start)..parse(end))
}
