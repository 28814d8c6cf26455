//! Who is taken for a viewer, and at what rate.

use rand::prelude::*;
use tactfs_qos::controller::{Command, Intent, Need};
use tactfs_qos::request::Class;

use crate::world::{KIB, Media, RATE, World};

#[test]
fn a_steady_reader_of_unknown_content_is_booked_at_the_rate_that_it_shows() {
    for rate in [16_000, 250_000, 3_000_000, 12_000_000, 60_000_000] {
        for buffer_s in [0, 2, 20] {
            let mut world = World::new();
            let mut viewer = world.open(Media::opaque(rate, 3600));
            world.race(&mut viewer, buffer_s);
            world.play(&mut viewer, if rate < 100_000 { 45.0 } else { 9.0 }, 1.0);
            world.assert_booked(rate as f64);
            assert!(world.streamed_until[&1] > viewer.offset + rate && world.stalls().is_empty(), "{rate} {buffer_s}");
        }
    }
}

#[test]
fn a_viewer_is_booked_for_its_speed_and_follows_changes_of_it() {
    for speed in [0.5, 1.25, 2.0, 3.0, 4.0] {
        let mut world = World::new();
        let mut viewer = world.open(Media::film(RATE, 3600));
        world.race(&mut viewer, 2);
        for (speed, seconds) in [(speed, 9.0), (1.0, 20.0), (speed, 20.0)] {
            world.play(&mut viewer, seconds, speed);
            world.assert_booked(speed * RATE as f64);
        }
        assert!(matches!(world.read_on(&mut viewer, 0.0), Class::Continuous { .. }) && world.stalls().is_empty());
    }
}

#[test]
fn a_pause_or_a_seek_changes_no_booking() {
    for media in [Media::film(RATE, 3600), Media::opaque(RATE, 3600)] {
        let mut world = World::new();
        let mut viewer = world.open(media);
        world.play(&mut viewer, 10.0, 1.0);
        for (pause_s, jump) in [(20.0, 0), (0.0, 500 * RATE), (3.0, 0)] {
            world.sleep(pause_s);
            viewer.offset += jump;
            world.race(&mut viewer, 1);
            for _ in 0..10 {
                world.play(&mut viewer, 1.0, 1.0);
                world.assert_booked(RATE as f64);
            }
        }
    }
}

#[test]
fn a_player_keeps_its_place_however_far_apart_its_tracks_lie() {
    for apart_s in [-5, 3, 5, 30, 1500] {
        let mut world = World::new();
        let mut viewer = world.open(Media::film(RATE, 3600));
        viewer.offset = 10 * RATE;
        for step in 0..60 {
            world.play(&mut viewer, 0.5, 1.0);
            let sound = viewer.offset.saturating_add_signed(apart_s * RATE as i64);
            let class = world.read_at(&viewer, sound..sound + 32 * KIB, 0.0);
            if step > 6 {
                // Tracks that lie far apart are each read with all that is between their pieces, once they show a pace.
                match step {
                    _ if apart_s < 10 => world.assert_booked(RATE as f64),
                    ..20 => {}
                    _ => world.assert_booked(2.0 * RATE as f64),
                }
                assert!(matches!(class, Class::Continuous { .. }), "{apart_s} {step}");
                assert_eq!(world.controller.need(1, &(viewer.offset + RATE..viewer.offset + 2 * RATE)), Need::Soon);
            }
        }
    }
}

#[test]
fn a_reader_of_only_the_sound_is_a_viewer() {
    let mut world = World::new();
    let listener = world.open(Media::film(RATE, 3600));
    for step in 0..20 {
        world.read_at(&listener, step * RATE / 2..step * RATE / 2 + 16 * KIB, 0.0);
        world.sleep(0.5);
    }
    world.assert_booked(RATE as f64);
    assert!(world.streamed_until[&1] > 14 * RATE);
}

#[test]
fn a_database_that_once_read_steadily_does_not_stay_a_stream() {
    let (mut world, mut random) = (World::new(), StdRng::seed_from_u64(1));
    let mut database = world.open(Media::opaque(RATE, 36_000));
    world.play(&mut database, 10.0, 1.0);
    for _ in 0..400 {
        let offset = random.random_range(0..36_000 * RATE - 4 * KIB);
        world.read_at(&database, offset..offset + 4 * KIB, 0.0);
        world.sleep(0.02);
    }
    assert_eq!(world.controller.reports().count(), 0);
}

#[test]
fn a_viewer_of_segments_is_one_stream_that_is_fetched_ahead_into_the_next() {
    for (segment, seconds) in [Media::film, Media::opaque].into_iter().flat_map(|kind| [(kind, 2), (kind, 10)]) {
        let mut world = World::new();
        for number in 1..12 {
            let (began_s, mut viewer) = (world.now_s, world.open(segment(RATE / 2, seconds).numbered(number)));
            world.race(&mut viewer, seconds);
            world.close(viewer);
            world.sleep(began_s + seconds as f64 - world.now_s);
            if number > 3 {
                world.assert_booked(RATE as f64 / 2.0);
                assert!(world.streamed_until.contains_key(&(number + 1)), "{seconds} {number}");
            }
        }
        world.sleep(30.0);
        assert!(world.controller.reports().count() == 0 && world.stalls().is_empty());
    }
}

#[test]
fn a_copy_of_short_clips_is_bulk_and_takes_no_viewers_stream_as_it_passes() {
    let (mut world, clip) = (World::new(), Media::film(RATE, 2));
    let mut streamed_s = 0.0;
    for number in 20..30 {
        let (began_s, mut viewer) = (world.now_s, world.open(clip.numbered(number)));
        assert!(world.race(&mut viewer, 2) == 2.0 || number == 20, "{number}");
        world.close(viewer);
        for number in (1..100).filter(|_| number == 25) {
            let mut copy = world.open(clip.numbered(number));
            world.controller.handle_opener(copy.handle, u32::MAX);
            streamed_s += world.race(&mut copy, 2);
            world.close(copy);
        }
        world.sleep(began_s + 2.0 - world.now_s);
    }
    world.assert_booked(RATE as f64);
    assert!(streamed_s < 9.0, "{streamed_s}");
}

#[test]
fn a_copy_that_goes_on_to_another_file_is_read_ahead_in_full_from_its_first_read() {
    for media in [Media::film(RATE, 40), Media::opaque(RATE, 40)] {
        let mut world = World::new();
        let mut first = world.open(media);
        world.race(&mut first, 40);
        world.close(first);
        let next = world.open(media.numbered(7));
        world.controller.handle_read(world.now_s, next.handle, 0..4096, &next.media, &world.disks);
        let ahead = std::iter::from_fn(|| world.controller.poll_command()).last();
        assert!(
            matches!(&ahead, Some(Command::Fetch { range, class: Class::Bulk(_), .. }) if range.end > 16 << 20),
            "{ahead:?}"
        );
    }
}

#[test]
fn a_copy_is_bulk_beside_a_viewer_on_the_same_handle() {
    for media in [Media::film(RATE, 3600), Media::opaque(RATE, 3600)] {
        let mut world = World::new();
        let (mut viewer, mut copy) = (world.open(media), world.open(media));
        (copy.handle, copy.offset) = (viewer.handle, 100 * RATE);
        world.play(&mut viewer, 10.0, 1.0);
        let mut streamed_s = 0.0;
        for _ in 0..50 {
            let began_s = world.now_s;
            streamed_s += world.race(&mut copy, 60);
            assert_eq!(world.race(&mut viewer, 1), 1.0);
            world.sleep(began_s + 1.0 - world.now_s);
        }
        world.assert_booked(RATE as f64);
        assert!(streamed_s < 30.0, "{streamed_s}");
    }
}

#[test]
fn a_stream_that_could_be_a_copy_gives_way_to_one_that_could_not() {
    let mut world = World::new();
    let mut fast = world.open(Media::opaque(80_000_000, 3600));
    world.play(&mut fast, 8.0, 1.0);
    world.assert_booked(8e7);
    let reserve = |world: &mut World| {
        let open = world.open(Media::film(RATE, 3600).numbered(2));
        world
            .controller
            .handle_intent(world.now_s, &[(open.handle, open.media)], Intent::Continuous, &world.disks)
            .is_ok()
    };
    let [beside, alone] = [&mut world, &mut World::new()].map(|world| (0..).take_while(|_| reserve(world)).count());
    assert_eq!(beside, alone);
}

#[test]
fn spare_memory_is_used_to_fetch_viewers_far_ahead_and_is_given_up_first() {
    for (cache_bytes, least_s, most_s) in [(900 << 20, 30, 42), (48 << 20, 14, 25), (16 << 20, 3, 14)] {
        let mut world = World::new();
        world.disks.cache_bytes = cache_bytes;
        let mut viewer = world.open(Media::film(RATE, 3600));
        world.play(&mut viewer, 8.0, 1.0);
        for _ in 0..20 {
            world.play(&mut viewer, 1.0, 1.0);
            let ahead_s = (world.streamed_until[&1] - viewer.offset) / RATE;
            assert!((least_s..=most_s).contains(&ahead_s), "{ahead_s} s in {cache_bytes}");
        }
        let need = |ahead_s: u64| world.controller.need(1, &(viewer.offset + ahead_s * RATE..u64::MAX));
        assert!(need(3) == Need::Soon && need(14) == if least_s > 3 { Need::Later } else { Need::None });
    }
}

#[test]
fn looks_at_the_head_of_a_film_do_not_add_up_to_a_stream() {
    let mut world = World::new();
    for _ in 0..40 {
        let scanner = world.open(Media::film(RATE, 3600));
        world.read_at(&scanner, 0..64 * KIB, 0.05);
        assert_eq!(world.controller.reports().count(), 0);
        world.close(scanner);
    }
}
