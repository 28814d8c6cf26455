//! The outside judges, which tests/run installs.

use tactfs_tests::pool::Pool;

const CONFIGURATIONS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system");

/// Runs the cases whose names contain `pattern`, and returns how many passed. Any failure panics.
fn pjdfstest(allow_remount: bool, pattern: &str) -> usize {
    // mount(8) would look for a device if the source were the pool's UUID.
    let pool = Pool::mounted_with("allow_other,dev,suid,fsname=pool");
    // Remounting is the kernel's job, so mount(8) is kept from starting a FUSE helper.
    let report = pool.run(&format!(
        r#"mkdir ../bin ../secondary
        printf '#!/bin/sh\nexec %s --internal-only "$@"\n' "$(command -v mount)" >../bin/mount
        chmod +x ../bin/mount
        sed '/^.settings/a allow_remount = {allow_remount}' '{CONFIGURATIONS}/pjdfstest.toml' >../pjdfstest.toml
        PATH=$PWD/../bin:$PATH pjdfstest -c ../pjdfstest.toml -p "$PWD" -s "$PWD/../secondary" {pattern}"#
    ));
    report.lines().filter(|line| !line.ends_with("ok")).for_each(|line| println!("{line}"));
    report.lines().filter(|line| line.ends_with("ok")).count()
}

/// It skips the read-only cases, and one for which the C library would have to know the limit on links.
#[test]
fn pjdfstest_has_no_failure() {
    assert_eq!(pjdfstest(false, ""), 384);
}

/// These run apart: after pjdfstest's other cases, even ext4 is too busy to be remounted.
#[test]
fn pjdfstests_read_only_cases_pass() {
    assert_eq!(pjdfstest(true, "erofs"), 13);
}

#[test]
fn fsx_passes_with_mmap_and_hole_punching() {
    let pool = Pool::mounted_with("cache=32M");
    pool.run(&format!("fsx -f '{CONFIGURATIONS}/fsx.toml' -N 5000 -S 1 -P .. file"));
}
