//! The `user.tactfs.*` attributes.

use rustix::io::Errno;
use tactfs_tests::clips;
use tactfs_tests::data::{MIB, noise};
use tactfs_tests::layout::{Layout, assert_striped};
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{attribute, set_attribute};

#[test]
fn stripe_sets_the_fragments_per_turn_and_a_change_moves_them() {
    let (pool, film) = (Pool::mounted(), clips::bytes(clips::MATROSKA));
    set_attribute(&pool.root, "user.tactfs.stripe", "3").unwrap();
    let path = pool.write("film", &film);
    for (change, seconds_per_turn) in [(None, 3), (Some("none"), usize::MAX), (Some("1"), 1)] {
        change.inspect(|value| set_attribute(&path, "user.tactfs.stripe", value).unwrap());
        pool.settle();
        let layout = Layout::of(&path);
        layout.assert_contiguous(&pool, &film);
        layout.assert_round_robin(3, seconds_per_turn);
        layout.assert_adjoining();
    }
}

#[test]
fn stripe_none_keeps_each_file_on_one_disk_and_uses_them_all() {
    let (pool, contents) = (Pool::mounted(), noise(1, 9 * MIB));
    set_attribute(&pool.root, "user.tactfs.stripe", "none").unwrap();
    let paths: Vec<_> = (0..6).map(|number| pool.write(number.to_string(), &contents)).collect();
    pool.settle();
    let layouts: Vec<_> = paths.iter().map(|path| Layout::of(path)).collect();
    assert!(layouts.iter().all(|layout| layout.disks_used() == 1));
    let disk = |layout: &Layout| layout.fragments[0].copies[0].disk;
    assert!(layouts.iter().any(|layout| disk(layout) != disk(&layouts[0])));
}

#[test]
fn bitrate_times_any_file_until_it_is_removed() {
    let pool = Pool::mounted();
    let path = pool.write("raw", &noise(1, 10_000_000));
    set_attribute(&path, "user.tactfs.bitrate", "8M").unwrap();
    pool.settle();
    let layout = assert_striped(&pool, &path);
    assert_eq!((layout.duration_s, layout.fragments.len()), (Some(10.0), 10));
    rustix::fs::removexattr(&path, "user.tactfs.bitrate").unwrap();
    pool.settle();
    assert_eq!(Layout::of(&path).duration_s, None);
}

#[test]
fn new_entries_inherit_settings_and_keep_them_across_a_remount() {
    let mut pool = Pool::mounted();
    let settings = [("class", "discrete"), ("bitrate", "8000000"), ("stripe", "none"), ("copies", "1")]
        .map(|(name, value)| (format!("user.tactfs.{name}"), value));
    let older = pool.write("older", b"");
    settings.iter().for_each(|(name, value)| set_attribute(&pool.root, name, value).unwrap());
    pool.run("mkdir -p a/b; touch a/b/file");
    pool.remount();
    for (name, value) in &settings {
        assert_eq!(attribute(&pool.path("a/b/file"), name).unwrap(), *value);
    }
    assert_eq!(attribute(&older, "user.tactfs.class").unwrap(), "auto");
}

#[test]
fn a_bad_value_gives_einval_and_changes_nothing() {
    let pool = Pool::mounted();
    let file = pool.write("file", b"");
    for name in ["class", "bitrate", "stripe", "copies", "misspelt"].map(|name| format!("user.tactfs.{name}")) {
        for value in ["", "0", "-1", "fast", "1 2", "99999999999999999999"] {
            for path in [&file, &pool.root] {
                assert_eq!(set_attribute(path, &name, value), Err(Errno::INVAL), "{name}={value}");
            }
        }
    }
    assert_eq!(pool.run("getfattr -d . file"), "");
}
