//! Viewers that a cache device serves, and who therefore need none of the disk's time.

use std::ops::Range;

use crate::world::{Media, Open, World};

const RATE: u64 = 4_000_000;

/// 80 viewers of five titles, one second apart within each, have played for a while.
fn evening(cached: Option<Range<u64>>) -> (World, Vec<Open>) {
    let (mut world, mut viewers) = (World::new(), Vec::new());
    world.disks.cached = cached;
    for number in 0..80 {
        viewers.push(world.open(Media::film(RATE, 3600).numbered(number % 5)));
        play(&mut world, &mut viewers, 0.2);
    }
    play(&mut world, &mut viewers, 5.0);
    (world, viewers)
}

fn play(world: &mut World, viewers: &mut [Open], seconds: f64) {
    for _ in 0..(seconds * 32.0).round() as u32 {
        viewers.iter_mut().for_each(|viewer| _ = world.read_on(viewer, 0.0));
        world.sleep(1.0 / 32.0);
    }
}

#[test]
fn all_are_admitted_whose_film_is_cached_or_who_follow_another_through_what_is() {
    let admitted =
        [None, Some(0..RATE), Some(0..60 * RATE), Some(0..u64::MAX)].map(|cached| evening(cached).0.booked().len());
    assert!(admitted[0] < 60 && admitted[1] <= admitted[0] + 2 && admitted[2..] == [80, 80], "{admitted:?}");
}

#[test]
fn when_the_cache_fails_the_disk_keeps_as_many_as_it_can_carry() {
    let ((mut world, mut viewers), without) = (evening(Some(0..u64::MAX)), evening(None).0.booked().len());
    world.disks.cached = None;
    play(&mut world, &mut viewers, 1.0);
    assert!((without..without * 5 / 4).contains(&world.booked().len()), "{} beside {without}", world.booked().len());
}
