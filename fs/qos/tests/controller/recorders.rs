//! Who is taken for a recorder.

use crate::world::{Media, Open, RATE, World};

/// Writes a file for `seconds`, at its rate, and waits for `waiting_part` of the time.
fn write(world: &mut World, media: Media, seconds: f64, waiting_part: f64) -> Open {
    let open = world.open_to(media, true);
    for _ in 0..(25.0 * seconds).round() as u32 {
        world.controller.handle_held_back(world.now_s, open.handle);
        world.sleep(0.04 * waiting_part);
        world.controller.handle_write(world.now_s, open.handle, media.rate / 25, &media, &world.disks);
        world.sleep(0.04 * (1.0 - waiting_part));
    }
    open
}

#[test]
fn a_recorder_of_any_rate_is_booked_for_it_and_a_copy_is_not() {
    for (rate, waiting_part, is_recorder) in
        [(20_000, 0.0, true), (60_000_000, 0.1, true), (RATE, 0.9, false), (115_000_000, 0.0, false)]
    {
        let mut world = World::new();
        write(&mut world, Media::opaque(rate, 10), 5.0, waiting_part);
        if is_recorder { world.assert_booked(rate as f64) } else { assert!(world.booked().is_empty(), "{rate}") }
    }
}

#[test]
fn a_recording_in_segments_is_one_stream_whose_closed_files_keep_their_class() {
    for seconds in [0.6, 2.0, 10.0] {
        let mut world = World::new();
        for number in 1..20 {
            let segment = write(&mut world, Media::film(RATE, 2).numbered(number), seconds, 0.0);
            world.close(segment);
            if number > 1 && number as f64 * seconds > 5.0 {
                world.assert_booked(RATE as f64);
            }
        }
        assert!(world.controller.recording_class(world.now_s, 18, |_| RATE / 2).is_some());
        assert!(!world.controller.is_recording_in_time(19, |_| 4 * RATE), "its files are counted together");
        world.sleep(13.0);
        assert_eq!(world.controller.reports().count(), 0);
    }
}

#[test]
fn a_quiet_segment_that_is_written_only_as_it_is_closed_does_not_end_a_recording() {
    let mut world = World::new();
    for number in 1..12 {
        let media = Media::film(RATE, 2).numbered(number);
        let segment = if number == 8 {
            let open = world.open_to(media, true);
            world.sleep(2.0);
            world.controller.handle_write(world.now_s, open.handle, RATE / 10, &media, &world.disks);
            world.sleep(0.001);
            open
        } else {
            write(&mut world, media, 2.0, 0.0)
        };
        world.close(segment);
        assert!(number < 4 || world.booked().len() == 1, "segment {number}");
    }
}

#[test]
fn cameras_that_write_each_clip_at_one_go_into_one_folder_are_booked_in_full() {
    let mut world = World::new();
    for turn in 0..5 {
        for camera in 1..=4 {
            let media = Media::opaque(camera * 1_000_000, 1).numbered(100 * camera + turn);
            let open = world.open_to(media, true);
            world.controller.handle_opener(open.handle, camera as u32);
            world.controller.handle_write(world.now_s, open.handle, 10 * media.rate, &media, &world.disks);
            world.close(open);
            world.sleep(2.5);
        }
    }
    assert!((9e6..11e6).contains(&world.booked().iter().sum::<f64>()), "{:?}", world.booked());
}

#[test]
fn unpacking_is_no_recording_however_steady() {
    let mut world = World::new();
    for number in 1..200 {
        let file = write(&mut world, Media::opaque(RATE, 1).numbered(number), 0.08, 0.0);
        world.close(file);
        assert_eq!(world.controller.reports().count(), 0);
    }
}
