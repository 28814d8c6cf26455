//! The outside judges, which tests/run installs.

use tactfs_tests::pool::Pool;

const CONFIGURATIONS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system");

#[test]
fn pjdfstest_has_no_failure() {
    let pool = Pool::mounted_with("allow_other,dev,suid,fsname=pool");
    // For its read-only cases it remounts, which is the kernel's job: mount(8) must not start a FUSE helper.
    let report = pool.run(&format!(
        r#"mkdir ../bin ../secondary
        printf '#!/bin/sh\nexec %s --internal-only "$@"\n' "$(command -v mount)" >../bin/mount
        chmod +x ../bin/mount
        PATH=$PWD/../bin:$PATH pjdfstest -c '{CONFIGURATIONS}/pjdfstest.toml' -p "$PWD" -s "$PWD/../secondary""#
    ));
    report.lines().filter(|line| !line.ends_with("ok")).for_each(|line| println!("{line}"));
    let passed = report.lines().filter(|line| line.ends_with("ok")).count();
    assert!(passed >= 370, "only {passed} cases ran");
}

/// `TACTFS_FSX_OPERATIONS` makes it longer.
#[test]
fn fsx_passes_with_mmap_and_hole_punching() {
    let pool = Pool::mounted_with("cache=32M");
    pool.run(&format!(r#"fsx -f '{CONFIGURATIONS}/fsx.toml' -N "${{TACTFS_FSX_OPERATIONS:-5000}}" -S 1 -P .. file"#));
}
