//! POSIX behaviour of names, directories and inodes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{DirEntryExt, FileTypeExt, MetadataExt};
use std::time::SystemTime;

use rustix::fs::{CWD, Dir, RenameFlags, XattrFlags};
use rustix::io::Errno;
use tactfs_tests::data::assert_holds;
use tactfs_tests::pool::Pool;
use tactfs_tests::syscalls::{ExportHandle, attribute, set_attribute};

#[test]
fn every_kind_of_inode_is_the_same_after_a_remount() {
    let mut pool = Pool::mounted();
    pool.run(
        r#"mkdir -p a/b; echo data >a/file; ln a/file a/b/link; ln -s "$(printf 'x%.0s' {1..4095})" symlink
        mkfifo fifo; mknod character c 511 70000; mknod block b 240 1; touch "$(printf 'n%.0s' {1..255})" $'\xff\n'"#,
    );
    drop(std::os::unix::net::UnixListener::bind(pool.path("socket")).unwrap());
    let describe = "find . -exec stat -c '%N %i %F %h %a %s %t:%T %y %z' {} + | sort";
    let before = pool.run(describe);
    pool.remount();
    assert_eq!(pool.run(describe), before);
    assert_eq!(pool.run("stat -c %h a a/file; stat -c %Hr:%Lr character"), "3\n2\n511:70000\n");
}

#[test]
fn rename_honours_all_its_flags() {
    let mut pool = Pool::mounted();
    pool.run("mkdir -p a b/directory; echo -n one >a/file; echo -n two >other");
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags);
    assert_eq!(rename("a/file", "other", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a/file", "absent", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename("a/file", "b/directory", RenameFlags::EXCHANGE).unwrap();
    rename("other", "moved", RenameFlags::NOREPLACE).unwrap();
    rename("moved", "last", RenameFlags::WHITEOUT).unwrap();
    pool.remount();

    assert_holds(&pool.path("b/directory"), b"one");
    assert_holds(&pool.path("last"), b"two");
    assert_eq!(pool.run("stat -c %h a b"), "3\n2\n");
    let whiteout = pool.path("moved").metadata().unwrap();
    assert!(whiteout.file_type().is_char_device() && whiteout.rdev() == 0);
}

#[test]
fn a_listing_agrees_with_stat() {
    let mut pool = Pool::mounted();
    pool.run("mkdir directory{1..100}; for size in {1..400}; do printf %${size}s >$size; done");
    pool.remount();
    let entries: Vec<_> = fs::read_dir(&pool.root).unwrap().map(Result::unwrap).collect();
    assert_eq!(entries.len(), 500);
    for entry in entries {
        let metadata = entry.metadata().unwrap();
        assert_eq!((entry.ino(), entry.file_type().unwrap()), (metadata.ino(), metadata.file_type()));
        assert!(metadata.is_dir() || entry.file_name() == *metadata.len().to_string());
    }
}

#[test]
fn directory_offsets_survive_changes_and_a_remount() {
    let mut pool = Pool::mounted();
    pool.run("touch old{1..1000}");
    let list_from = |pool: &Pool, offset: i64| -> Vec<(String, i64)> {
        let mut directory = Dir::new(File::open(&pool.root).unwrap()).unwrap();
        directory.seek(offset).unwrap();
        let entries = directory.map(Result::unwrap);
        let named = entries.map(|entry| (entry.file_name().to_str().unwrap().to_owned(), entry.offset()));
        named.filter(|(name, _)| name.starts_with("old")).collect()
    };
    let all = list_from(&pool, 0);
    assert_eq!(all.iter().map(|(name, _)| name).collect::<BTreeSet<_>>().len(), 1000);
    let (seen, unseen) = all.split_at(400);
    seen.iter().for_each(|(name, _)| fs::remove_file(pool.path(name)).unwrap());
    pool.run("touch new{1..300}");
    assert_eq!(list_from(&pool, seen[399].1), unseen);
    pool.remount();
    assert_eq!(list_from(&pool, seen[399].1), unseen);
}

#[test]
fn export_handles_outlive_renames_and_remounts_but_not_their_files() {
    let mut pool = Pool::mounted();
    pool.run("mkdir -p a/b; echo -n kept >a/b/kept; touch deleted");
    let [kept, directory, deleted] = ["a/b/kept", "a/b", "deleted"].map(|name| ExportHandle::of(&pool.path(name)));
    pool.run("mv a/b/kept a/b/renamed; mv a moved; rm deleted");
    pool.remount();
    pool.run("touch successor{1..10}");

    assert_eq!(std::io::read_to_string(kept.open(&pool.root).unwrap()).unwrap(), "kept");
    let parent = rustix::fs::statat(directory.open(&pool.root).unwrap(), "..", rustix::fs::AtFlags::empty()).unwrap();
    assert_eq!(parent.st_ino, pool.path("moved").metadata().unwrap().ino());
    assert_eq!(deleted.open(&pool.root).unwrap_err(), Errno::STALE);
}

#[test]
fn extended_attributes_are_created_replaced_listed_and_removed() {
    let mut pool = Pool::mounted();
    let (path, large) = (pool.write("file", b""), "x".repeat(60_000));
    for (name, value) in [("user.large", &*large), ("user.empty", ""), ("trusted.a", "1"), ("user.gone", "1")] {
        set_attribute(&path, name, value).unwrap();
    }
    assert_eq!(rustix::fs::setxattr(&path, "user.empty", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(rustix::fs::setxattr(&path, "user.new", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(rustix::fs::getxattr(&path, "user.large", &mut [0; 10]), Err(Errno::RANGE));
    assert_eq!(set_attribute(&path, "system.posix_acl_access2", "1"), Err(Errno::OPNOTSUPP));
    rustix::fs::removexattr(&path, "user.gone").unwrap();
    pool.remount();
    assert_eq!(attribute(&path, "user.large"), Ok(large));
    assert_eq!(attribute(&path, "user.gone"), Err(Errno::NODATA));
    assert_eq!(pool.run("getfattr -m - file"), "# file: file\ntrusted.a\nuser.empty\nuser.large\n\n");
}

#[test]
fn a_listing_ends_whatever_is_added_meanwhile_even_if_reopened_for_each_call() {
    let pool = Pool::mounted();
    pool.run("mkdir in; touch in/{1..300}");
    let (mut seen, mut offset) = (BTreeSet::new(), 0);
    loop {
        let mut directory = Dir::new(File::open(pool.path("in")).unwrap()).unwrap();
        directory.seek(offset).unwrap();
        let entries = Vec::from_iter(directory.take(40).map(Result::unwrap));
        let Some(last) = entries.last() else { break };
        offset = last.offset();
        for name in
            entries.iter().map(|entry| entry.file_name().to_str().unwrap()).filter(|name| !name.starts_with('.'))
        {
            assert!(seen.insert(name.parse::<u32>().unwrap()), "{name} was listed twice");
            let (inside, outside) = (pool.path("in").join(name), pool.path("outside"));
            fs::rename(&inside, &outside).and_then(|()| fs::rename(&outside, &inside)).unwrap();
            File::create(inside.with_extension("new")).unwrap();
        }
    }
    assert_eq!((seen.len(), fs::read_dir(pool.path("in")).unwrap().count()), (300, 600));
}

#[test]
fn a_birth_time_outlives_changes_and_a_remount() {
    let (mut pool, before) = (Pool::mounted(), SystemTime::now());
    pool.run("touch file; mkdir folder; ln -s file link");
    let births = |pool: &Pool| {
        ["file", "folder", "link"].map(|name| pool.path(name).symlink_metadata().unwrap().created().unwrap())
    };
    let born = births(&pool);
    assert!(born.iter().all(|time| (before..SystemTime::now()).contains(time)), "{born:?}");
    pool.run("echo more >>file; touch -h -d 2001-01-01 file folder link; mv file folder; mv folder/file .");
    pool.remount();
    assert_eq!(births(&pool), born);
}
