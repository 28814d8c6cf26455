//! Classes of handles, and admission.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::XattrFlags;
use rustix::io::{Errno, Result};
use tactfs_tests::clips;
use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::{KIB, MIB, assert_holds, noise};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{AUTO, CONTINUOUS, DISCRETE, attribute, class, set_attribute, set_class};

/// Images are as fast as SSDs, so memory is what runs out first.
const SMALL_CACHE: &str = "cache=32M";

fn settled_film(pool: &Pool, name: impl AsRef<Path>) -> PathBuf {
    let path = pool.write(name, &clips::bytes(clips::MATROSKA));
    pool.settle();
    path
}

fn reserve(path: &Path) -> Result<File> {
    let file = File::open(path).unwrap();
    set_class(&file, CONTINUOUS).map(|()| file)
}

fn reserve_until_refused(path: &Path) -> Vec<File> {
    let mut held = Vec::new();
    let refusal = loop {
        assert!(held.len() < 500, "admission never refuses");
        match reserve(path) {
            Ok(file) => held.push(file),
            Err(errno) => break errno,
        }
    };
    assert_eq!(refusal, Errno::BUSY);
    assert!(!held.is_empty());
    held
}

fn set_handle_attribute(file: &File, value: &str) -> Result<()> {
    rustix::fs::fsetxattr(file, "user.tactfs.handle", value.as_bytes(), XattrFlags::empty())
}

#[test]
fn reservations_end_in_ebusy_and_closing_one_frees_its_place() {
    let pool = Pool::mounted_with(SMALL_CACHE);
    let film = settled_film(&pool, "film");
    let mut held = reserve_until_refused(&film);
    assert_eq!(pool.status().admitted_streams(), held.len());

    held.pop();
    eventually("the place is free", || pool.status().admitted_streams() == held.len());
    held.push(reserve(&film).unwrap());
    assert_eq!(reserve(&film).unwrap_err(), Errno::BUSY);

    set_class(&held[0], DISCRETE).unwrap();
    reserve(&film).unwrap();
    drop(held);
    eventually("no stream is left", || pool.status().streams.is_empty());
}

#[test]
fn the_handle_attribute_reserves_and_is_refused_like_the_ioctl() {
    let pool = Pool::mounted();
    let (modest, greedy) = (pool.write("modest", &noise(1, MIB)), pool.write("greedy", &noise(2, MIB)));
    set_attribute(&modest, "user.tactfs.bitrate", "1M").unwrap();
    set_attribute(&greedy, "user.tactfs.bitrate", "500G").unwrap();
    let (modest, greedy) = (File::open(modest).unwrap(), File::open(greedy).unwrap());
    assert_eq!(set_handle_attribute(&modest, "continuous"), Ok(()));
    assert_eq!(set_handle_attribute(&greedy, "continuous"), Err(Errno::BUSY));
    assert_eq!(set_handle_attribute(&modest, "fast"), Err(Errno::INVAL));
    assert_eq!((class(&modest), class(&greedy)), (CONTINUOUS, AUTO));
    assert_eq!(pool.status().admitted_streams(), 1);
}

#[test]
fn the_ioctl_classes_one_descriptor_only() {
    let pool = Pool::mounted();
    let film = settled_film(&pool, "film");
    let (classed, other) = (File::open(&film).unwrap(), File::open(&film).unwrap());
    for wanted in [CONTINUOUS, DISCRETE, AUTO] {
        set_class(&classed, wanted).unwrap();
        assert_eq!((class(&classed), class(&other)), (wanted, AUTO));
    }
    assert_eq!(set_class(&classed, 3), Err(Errno::INVAL));
}

#[test]
fn a_continuous_file_reserves_from_its_first_read() {
    let pool = Pool::mounted();
    let film = settled_film(&pool, "film");
    set_attribute(&film, "user.tactfs.class", "continuous").unwrap();
    let mut file = File::open(&film).unwrap();
    assert_eq!(class(&file), CONTINUOUS);
    eventually("the reader is admitted", || {
        file.read_exact(&mut [0; KIB]).unwrap();
        pool.status().admitted_streams() == 1
    });
}

#[test]
fn a_full_pool_still_serves_readers_and_keeps_its_streams() {
    let pool = Pool::mounted_with(SMALL_CACHE);
    let film = settled_film(&pool, "film");
    let held = reserve_until_refused(&film);
    for class in ["auto", "continuous"] {
        set_attribute(&film, "user.tactfs.class", class).unwrap();
        assert_holds(&film, &clips::bytes(clips::MATROSKA));
    }
    let mut refused = File::open(&film).unwrap();
    eventually("the refused reader is reported", || {
        refused.read_exact(&mut [0; KIB]).unwrap();
        pool.status().streams.iter().any(|stream| !stream.admitted)
    });
    assert_eq!(pool.status().admitted_streams(), held.len());
}

#[test]
fn a_player_is_admitted_without_asking() {
    let pool = Pool::mounted();
    settled_film(&pool, "film");
    std::thread::scope(|scope| {
        let player = scope.spawn(|| pool.run("ffmpeg -v error -re -i film -t 6 -c copy -f null -"));
        eventually("the player is admitted", || {
            assert!(!player.is_finished(), "it played without a reservation");
            std::thread::sleep(std::time::Duration::from_millis(200));
            pool.status().streams.iter().any(|stream| stream.admitted && stream.path.ends_with("film"))
        });
    });
}

#[test]
fn copies_carry_settings_but_never_a_reservation() {
    let pool = Pool::mounted();
    let film = settled_film(&pool, "film");
    set_attribute(&film, "user.tactfs.stripe", "2").unwrap();
    let viewer = File::open(&film).unwrap();
    set_handle_attribute(&viewer, "continuous").unwrap();
    pool.run("cp -a --preserve=xattr film copied; rsync -aX film synced");
    for name in ["copied", "synced"] {
        assert_eq!(attribute(&pool.path(name), "user.tactfs.stripe").unwrap(), "2");
        assert_eq!(class(&File::open(pool.path(name)).unwrap()), AUTO);
    }
    assert!(!pool.run("getfattr -d film copied synced").contains("handle"));
    eventually("only the viewer is left", || pool.status().streams.len() == 1);
}

#[test]
fn status_is_safe_from_hostile_file_names() {
    let pool = Pool::mounted();
    let name = b"\"quoted\\\n\x1b[2J\xc2\x9b\xff\r.mkv";
    let _viewer = reserve(&settled_film(&pool, OsStr::from_bytes(name))).unwrap();
    let stream = &pool.status().streams[0];
    assert!(stream.path.ends_with(&*String::from_utf8_lossy(name)), "{stream:?}");
    assert!(stream.path_bytes.as_ref().unwrap().ends_with(name), "{stream:?}");

    let text = tactfs("status").arg(&pool.root).succeeds();
    assert!(!text.chars().any(|character| character.is_control() && character != '\n'), "{text:?}");
    assert!(text.lines().any(|line| line.contains("quoted") && line.contains(".mkv")), "{text:?}");
}

#[test]
fn another_user_cannot_reserve_more_than_half() {
    let pool = Pool::mounted_with(&format!("{SMALL_CACHE},allow_other"));
    let film = settled_film(&pool, "film");
    pool.run("chmod 755 ..");
    let as_guest = || {
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(4242)).unwrap();
        reserve_until_refused(&film)
    };
    let guests = std::thread::scope(|scope| scope.spawn(as_guest).join().unwrap());
    assert!(reserve_until_refused(&film).len() >= guests.len());
}
