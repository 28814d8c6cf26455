//! What every FUSE superblock needs of the kernel, and what this kernel can do.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::process::{getgid, getuid};

/// A connection, and the options that tie a new superblock to it.
pub(super) fn open_connection() -> io::Result<(OwnedFd, [(&'static str, String); 4])> {
    let connection = OwnedFd::from(File::options().read(true).write(true).open("/dev/fuse")?);
    let options = [
        ("fd", connection.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", getuid().as_raw().to_string()),
        ("group_id", getgid().as_raw().to_string()),
    ];
    Ok((connection, options))
}

/// Whether `sync` and `syncfs` reach the daemon of a `fuseblk` superblock. No flag of the protocol tells.
pub(super) fn syncs_fuseblk() -> bool {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").is_ok_and(|release| version(&release) >= Some((6, 18)))
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_version_from_any_release() {
        let releases = ["6.1.0-59-amd64\n", "6.18-rc1", "7.0.3+deb14", "other"];
        assert_eq!(releases.map(version), [Some((6, 1)), Some((6, 18)), Some((7, 0)), None]);
    }
}
