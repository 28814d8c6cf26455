//! A cache, as its owner adds, loses and removes it.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tactfs_tests::clips;
use tactfs_tests::command::{Run, tactfs};
use tactfs_tests::data::MIB;
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;

const SUMS: &str = "find . -type f | sort | xargs md5sum";

fn cache(pool: &Pool) -> Value {
    serde_json::from_str::<Value>(&tactfs("status").arg(&pool.root).arg("--json").succeeds()).unwrap()["cache"].take()
}

fn add(pool: &Pool, ssd: &Path) {
    tactfs("disk").args(["add", "--cache", "--size", "128M"]).arg(&pool.root).arg(ssd).succeeds();
}

/// Posters and a film of 12 s, all of which a cache keeps; and their checksums.
fn library() -> (Pool, PathBuf, String) {
    let pool = Pool::mounted();
    pool.run("for title in $(seq 20); do mkdir $title; head -c 70000 /dev/urandom >$title/poster.jpg; done");
    pool.write("1/film.mkv", &clips::bytes(clips::MATROSKA));
    let (ssd, sums) = (pool.scratch.path("ssd.img"), pool.run(SUMS));
    add(&pool, &ssd);
    pool.settle();
    (pool, ssd, sums)
}

fn disk_bytes_for(pool: &Pool, sums: &str) -> usize {
    let before = pool.status().read_bytes();
    assert_eq!(pool.run(SUMS), sums);
    pool.status().read_bytes() - before
}

#[test]
fn a_cache_is_warm_after_a_restart_and_a_crash_and_may_be_listed_among_the_disks() {
    let (mut pool, ssd, sums) = library();
    pool.remount();
    assert_eq!(disk_bytes_for(&pool, &sums), 0);
    pool.run("ffprobe -v error 1/film.mkv");
    pool.crash();

    let moved = pool.scratch.path("moved.img");
    fs::rename(ssd, &moved).unwrap();
    pool.disks.push(moved);
    pool.mount();
    pool.settle();
    assert_eq!(disk_bytes_for(&pool, &sums), 0);
    assert!(cache(&pool)["written_bytes"].as_u64().unwrap() > 10 * MIB as u64);
    assert!(tactfs("metrics").arg(&pool.root).succeeds().contains("tactfs_cache_written_bytes_total{"));
}

#[test]
fn a_pool_changes_without_its_cache_and_takes_it_back_when_it_turns_up() {
    let (mut pool, ssd, _) = library();
    pool.remount_with("ssd_cache=no");
    assert_eq!(cache(&pool)["state"], "missing");
    pool.run("for title in $(seq 10); do head -c 70000 /dev/urandom | dd of=$title/poster.jpg conv=notrunc status=none; done");
    let (sums, away) = (pool.run(SUMS), pool.scratch.path("away"));

    fs::rename(&ssd, &away).unwrap();
    pool.remount();
    let status = tactfs("status").arg(&pool.root).succeeds();
    assert!(status.contains("state:  online") && status.contains("Nothing is lost"), "{status}");
    fs::rename(&away, &ssd).unwrap();
    eventually("the cache is back", || cache(&pool)["state"] == "online");
    pool.settle();
    pool.remount();
    assert_eq!((disk_bytes_for(&pool, &sums), cache(&pool)["errors"].as_u64()), (0, Some(0)));
}

#[test]
fn a_cache_that_rots_is_filled_again_and_one_that_dies_is_done_without() {
    let (mut pool, ssd, sums) = library();
    pool.remount();
    let image = fs::File::options().write(true).open(&ssd).unwrap();
    (0..400).for_each(|step| image.write_all_at(b"rot", (2 * MIB + step * 30_011) as u64).unwrap());
    image.sync_all().unwrap();
    assert!(disk_bytes_for(&pool, &sums) > 0 && cache(&pool)["errors"].as_u64() > Some(0));
    pool.settle();
    pool.remount();
    assert_eq!(disk_bytes_for(&pool, &sums), 0);

    pool.remount();
    let (mut film, mut played) = (fs::File::open(pool.path("1/film.mkv")).unwrap(), vec![0; MIB]);
    film.read_exact(&mut played).unwrap();
    image.set_len(0).unwrap();
    film.read_to_end(&mut played).unwrap();
    drop(film);
    assert!(played == clips::bytes(clips::MATROSKA) && disk_bytes_for(&pool, &sums) > 0);
    eventually("the cache is given up", || cache(&pool)["state"] == "failed");
    assert!(pool.status().disks.iter().all(|disk| disk.state == "online"));
    pool.unmount();
    tactfs("fsck").args(&pool.disks).succeeds();
}

#[test]
fn mistakes_with_a_cache_are_refused_and_one_that_is_removed_stays_away() {
    let (mut pool, ssd, sums) = library();
    let (other, root) = (pool.scratch.path("other.img"), pool.root.clone());
    let refusal = |words: &[&str], path: &Path| tactfs("disk").args(words).arg(&root).arg(path).fails();
    assert!(refusal(&["add", "--cache", "--size", "64M"], &other).contains("has a cache already") && !other.exists());
    assert!(refusal(&["add", "--force"], &ssd).contains("in use"));
    tactfs("disk").arg("remove").arg(&root).arg(&ssd).succeeds();
    assert!(refusal(&["remove"], "cache".as_ref()).contains("has no cache"));
    assert!(refusal(&["add", "--cache", "--force"], &pool.disks[1]).contains("is disk 1 of the pool"));
    assert!(refusal(&["add", "--cache", "--size", "64M"], &pool.path("inside")).contains("in the pool itself"));
    pool.remount();
    assert!(cache(&pool).is_null() && pool.run(SUMS) == sums);
}

#[test]
fn mkfs_makes_a_cache_and_does_not_overwrite_one_unasked() {
    let mut pool = Pool::on_images(&[128; 2]);
    let ssd = pool.scratch.image("ssd.img", 64 * MIB as u64);
    assert!(
        tactfs("mkfs").arg("--force").args(&pool.disks).arg("--cache").arg(&pool.disks[0]).fails().contains("twice")
    );
    let made =
        tactfs("mkfs").args(["--force", "--cache-writes", "1G", "--cache"]).arg(&ssd).args(&pool.disks).succeeds();
    assert!(made.contains("at most 1.0 GiB a day"), "{made}");
    assert!(tactfs("mkfs").arg(&ssd).fails().contains("holds a tactfs cache"));
    pool.mount();
    assert_eq!(cache(&pool)["daily_write_bytes"], 1 << 30);
}
