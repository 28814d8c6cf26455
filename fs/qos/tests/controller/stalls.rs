//! What is counted is what the viewer saw: no less, and no more.

use crate::world::{Media, Open, RATE, World};

fn watching(media: Media, buffer_s: u64) -> (World, Open) {
    let mut world = World::new();
    let mut viewer = world.open(media);
    world.race(&mut viewer, buffer_s);
    world.play(&mut viewer, 10.0, 1.0);
    (world, viewer)
}

#[track_caller]
fn assert_stalled(world: &World, cause: &str, seconds: f64) {
    let is_right = |&(found, count, tenths): &(&str, u64, u64)| {
        (found, count) == (cause, 1) && (tenths as f64 / 10.0 - seconds).abs() < 0.6
    };
    let stalls = world.stalls();
    assert!(
        if seconds > 0.0 { matches!(&stalls[..], [only] if is_right(only)) } else { stalls.is_empty() },
        "{stalls:?}"
    );
}

#[test]
fn a_wait_is_a_stall_only_past_what_the_player_has_buffered_even_after_a_pause() {
    for media in [Media::film(RATE, 3600), Media::opaque(RATE, 3600)] {
        for (buffer_s, wait_s, pause_s) in
            [(0, 0.5, 0.0), (2, 1.5, 9.0), (2, 5.0, 0.0), (60, 50.0, 20.0), (60, 65.0, 0.0)]
        {
            let (mut world, mut viewer) = watching(media, buffer_s);
            world.sleep(pause_s);
            world.read_on(&mut viewer, wait_s);
            assert_stalled(&world, "load", wait_s - buffer_s as f64);
            assert_eq!(world.controller.lateness().glitches(), u64::from(wait_s > buffer_s as f64));
        }
    }
}

#[test]
fn a_stall_shows_while_it_lasts_with_the_disk_to_blame() {
    let (mut world, viewer) = watching(Media::film(RATE, 3600), 2);
    world.disks.is_troubled = true;
    let range = viewer.offset..viewer.offset + 1;
    world.controller.handle_read(world.now_s, viewer.handle, range, &viewer.media, &world.disks).unwrap();
    world.sleep(6.0);
    assert_stalled(&world, "disk", 4.0);
    let recent = Vec::from_iter(world.controller.lateness().recent().map(|delay| (delay.file, delay.disk)));
    assert_eq!(recent, [(1, Some(0))]);
}

#[test]
fn a_slow_start_or_seek_is_a_stall() {
    for (is_seek, wait_s) in [(false, 1.0), (false, 4.0), (true, 1.0), (true, 4.0)] {
        let (mut world, mut viewer) = watching(Media::film(RATE, 3600), 2);
        if !is_seek {
            viewer = world.open(viewer.media);
        }
        viewer.offset = 1000 * RATE;
        world.read_on(&mut viewer, wait_s);
        world.race(&mut viewer, 2);
        assert_stalled(&world, "start", wait_s - 1.8);
    }
}

#[test]
fn a_start_that_a_disk_delays_is_a_glitch_only_if_it_was_admitted() {
    for (slowdown, glitches) in [(1.0, 1), (1000.0, 0)] {
        let mut world = World::new();
        (world.disks.is_troubled, world.disks.slowdown) = (true, slowdown);
        let mut viewer = world.open(Media::film(RATE, 3600));
        world.read_on(&mut viewer, 0.0);
        while viewer.offset < RATE {
            world.read_on(&mut viewer, 0.5);
        }
        assert_eq!(world.stalls().iter().map(|stall| stall.0).collect::<Vec<_>>(), ["disk"]);
        assert_eq!(world.controller.lateness().glitches(), glitches);
    }
}

#[test]
fn a_margin_for_slow_spells_refuses_new_streams_and_turns_none_out() {
    for (margin, kept) in [(1000.0, 1), (1.0, 0)] {
        let (mut world, mut viewer) = watching(Media::film(RATE, 3600), 2);
        (world.disks.slowdown, world.disks.margin) = (1000.0, margin);
        let mut other = world.open(viewer.media.numbered(50));
        world.race(&mut other, 2);
        world.play(&mut viewer, 2.0, 1.0);
        assert_eq!((world.booked().len(), world.controller.reports().count()), (kept, 2));
    }
}

#[test]
fn a_stop_of_the_daemon_stalls_those_who_were_playing_or_recording() {
    for (buffer_s, is_paused, stalled_s) in [(2, false, 3.0), (2, true, 0.0), (30, false, 0.0)] {
        let (mut world, mut viewer) = watching(Media::film(RATE, 3600), buffer_s);
        world.freeze(5.0);
        world.sleep(if is_paused { 1.0 } else { 0.0 });
        world.race(&mut viewer, 2);
        assert_stalled(&world, "daemon", stalled_s);
        world.assert_booked(RATE as f64);
    }

    let mut world = World::new();
    let recorder = world.open_to(Media::opaque(RATE, 10), true);
    for step in 0..200 {
        world.controller.handle_write(world.now_s, recorder.handle, RATE / 25, &recorder.media, &world.disks);
        if step == 150 { world.freeze(3.0) } else { world.sleep(0.04) }
    }
    assert_stalled(&world, "daemon", 2.8);
}

#[test]
fn a_copy_that_waits_has_not_stalled() {
    for media in [Media::film(RATE, 3600), Media::opaque(RATE, 3600)] {
        let mut world = World::new();
        let mut copy = world.open(media);
        for _ in 0..5 {
            world.race(&mut copy, 60);
            world.read_on(&mut copy, 10.0);
        }
        assert_eq!(world.stalls(), []);
    }
}
