//! Finds mounts in the kernel's table, without touching them: they may be dead, or closed to the caller.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug)]
pub struct MountEntry {
    pub directory: PathBuf,
    /// `major:minor`.
    pub device: String,
    /// The user who mounted it, if it is a FUSE mount.
    pub owner: Option<u32>,
    pub is_tactfs: bool,
}

/// The table writes a space, a tab, a newline or a backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (code, rest) = piece.split_at(piece.len().min(3));
        bytes.push(code.iter().fold(0u8, |sum, digit| sum.wrapping_mul(8).wrapping_add(digit & 7)));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|field| *field == b"-")?;
    let options = String::from_utf8_lossy(fields.get(separator + 3)?).into_owned();
    Some(MountEntry {
        directory: unescape(fields.get(4)?),
        device: String::from_utf8_lossy(fields.get(2)?).into_owned(),
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
        is_tactfs: *fields.get(separator + 1)? == b"fuse.tactfs",
    })
}

/// Resolves links as far as the path can be followed.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    path.canonicalize().or_else(|error| match (error.kind(), path.parent(), path.file_name()) {
        (io::ErrorKind::NotFound, ..) => Err(error),
        (_, Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        _ => Err(error),
    })
}

pub fn all() -> io::Result<Vec<MountEntry>> {
    Ok(std::fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount that `path` is in, and whether `path` is its root.
pub fn containing(path: &Path) -> io::Result<(MountEntry, bool)> {
    let path = resolve(path)?;
    let entries = all()?.into_iter().filter(|entry| path.starts_with(&entry.directory));
    // Of mounts on one directory the last covers the others, and `max_by_key` gives the last.
    let entry = entries.max_by_key(|entry| entry.directory.as_os_str().len()).ok_or(io::ErrorKind::NotFound)?;
    let is_root = entry.directory == path;
    Ok((entry, is_root))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_escapes_and_optional_fields() {
        let entry =
            parse(b"70 25 0:53 / /a\\040b\\134\xff rw shared:4 - fuse.tactfs pool rw,user_id=1000,group_id=5").unwrap();
        assert_eq!(entry.directory.into_os_string().into_vec(), b"/a b\\\xff");
        assert_eq!((entry.device.as_str(), entry.owner, entry.is_tactfs), ("0:53", Some(1000), true));
    }
}
