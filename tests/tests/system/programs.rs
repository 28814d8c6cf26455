//! Everyday programs, unchanged.

use tactfs_tests::clips;
use tactfs_tests::pool::Pool;

const MAKE_TREE: &str = r#"mkdir -p ../tree/{empty,a/b/c}; cd ../tree
    cp "$film" a/film; echo text >a/b/text; ln a/b/text hard; ln -s a/b/text soft; ln -s nowhere dangling; mkfifo fifo
    mknod device c 240 1; echo odd >$'a/odd \xff\n'; truncate -s 50M sparse; echo end >>sparse
    chown -h nobody:daemon hard soft; chmod 4751 hard; chmod 1777 empty
    setfattr -n user.note -v hello a a/film; setfacl -m u:daemon:r a/film; setfacl -d -m u:daemon:rx a/b
    touch -d @1234567890.123456789 a/b/text a/b/c"#;

/// `script` copies the folder `../tree` to `tree`.
fn check_copy(script: &str) {
    let mut pool = Pool::mounted();
    pool.run(&format!("film='{}'\n{MAKE_TREE}", clips::master().display()));
    pool.run(script);
    pool.remount();
    assert_eq!(pool.run("rsync -aHAX --checksum --modify-window=-1 --delete -in ../tree/ tree/"), "");
    assert!(pool.run("du -k tree/sparse | cut -f1").trim().parse::<u32>().unwrap() < 1024, "the hole was filled");
}

#[test]
fn rsync_keeps_everything() {
    check_copy("rsync -aHAXS ../tree .; echo more >>../tree/hard; rsync -aHAXS --modify-window=-1 ../tree .");
}

#[test]
fn cp_keeps_everything() {
    check_copy("cp -a ../tree first; cp -a first tree; rm -r first");
}

#[test]
fn tar_keeps_everything() {
    check_copy("tar --format=posix --acls --xattrs -Scf tree.tar -C .. tree; tar --acls --xattrs -xpf tree.tar");
}

#[test]
fn git_commits_packs_and_clones() {
    let mut pool = Pool::mounted();
    let isolate = "export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=Test,EMAIL=test@example.invalid}";
    pool.run(&format!(
        "{isolate}; git init -q -b main repository; cd repository
        for round in 1 2 3; do
            for file in {{1..40}}; do seq $((round * file * 10)) >$file; done
            git add .; git commit -qm $round
        done
        git checkout -q main~2; git checkout -q main; git gc -q; git clone -q . ../clone"
    ));
    pool.remount();
    let verify = "git -C repository fsck --strict; git -C repository status --short; diff -r -x .git repository clone";
    assert_eq!(pool.run(&format!("{isolate}; {verify}")), "");
}

#[test]
fn two_sqlite_writers_share_a_write_ahead_log() {
    let mut pool = Pool::mounted();
    let mode = pool.run(
        r#"sqlite3 db 'PRAGMA journal_mode=WAL; CREATE TABLE rows(number UNIQUE, payload)'
        insert() {
            for _ in {1..150}; do echo 'INSERT INTO rows SELECT count(*), randomblob(20000) FROM rows;'; done |
                sqlite3 -bail -cmd '.timeout 100000' db
        }
        insert & first=$!; insert; wait $first"#,
    );
    assert_eq!(mode, "wal\n");
    pool.remount();
    assert_eq!(
        pool.run("sqlite3 db 'PRAGMA integrity_check; SELECT count(*), max(number) FROM rows'"),
        "ok\n300|299\n"
    );
}
