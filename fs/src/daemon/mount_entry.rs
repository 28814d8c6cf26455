//! One line of the kernel's table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::loop_device::LoopDevice;

/// What the source in the mount table starts with, before the pool's UUID or label.
pub const SOURCE_PREFIX: &str = "tactfs:";

#[derive(Clone, Debug)]
pub struct MountEntry {
    pub directory: PathBuf,
    /// `major:minor`.
    pub device: String,
    /// The user who mounted it, if it is a FUSE mount.
    pub owner: Option<u32>,
    pub allows_other: bool,
    pub is_tactfs: bool,
    /// Whether its type is `fuse` or `fuseblk` alone, as after `-o nosubtype`.
    pub is_plain_fuse: bool,
}

/// An entry, with what only the daemon needs of it.
pub(super) struct Line {
    pub entry: MountEntry,
    /// For `fuseblk`, the name of its loop device.
    pub source: OsString,
    is_fuseblk: bool,
}

impl Line {
    /// A UUID can be written in either case.
    pub fn has_source(&self, source: &str) -> bool {
        let is_uuid = source.strip_prefix(SOURCE_PREFIX).is_some_and(|tag| uuid::Uuid::try_parse(tag).is_ok());
        if is_uuid { self.source.eq_ignore_ascii_case(source) } else { self.source == source }
    }

    /// Its name in `/sys/class/bdi`.
    pub fn backing_name(&self) -> String {
        format!("{}{}", self.entry.device, if self.is_fuseblk { "-fuseblk" } else { "" })
    }
}

/// The table writes a space, a tab, a newline or a backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> OsString {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (code, rest) = piece.split_at(piece.len().min(3));
        bytes.push(code.iter().fold(0u8, |sum, digit| sum.wrapping_mul(8).wrapping_add(digit & 7)));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes)
}

pub(super) fn parse(line: &[u8]) -> Option<Line> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|field| *field == b"-")?;
    let options = String::from_utf8_lossy(fields.get(separator + 3)?).into_owned();
    let device = String::from_utf8_lossy(fields.get(2)?).into_owned();
    let kind = *fields.get(separator + 1)?;
    let (is_plain_fuse, is_fuseblk) = (matches!(kind, b"fuse" | b"fuseblk"), kind.starts_with(b"fuseblk"));
    let loop_name = is_fuseblk.then(|| LoopDevice::name_of(&device)).flatten();
    let source = loop_name.map_or(unescape(fields.get(separator + 2)?), OsString::from);
    let has_our_source = source.as_encoded_bytes().starts_with(SOURCE_PREFIX.as_bytes());
    let entry = MountEntry {
        directory: unescape(fields.get(4)?).into(),
        device,
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
        allows_other: options.split(',').any(|option| option == "allow_other"),
        is_tactfs: matches!(kind, b"fuse.tactfs" | b"fuseblk.tactfs") || (is_plain_fuse && has_our_source),
        is_plain_fuse,
    };
    Some(Line { entry, source, is_fuseblk })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_escapes_and_optional_fields() {
        let Line { entry, .. } =
            parse(b"70 25 0:53 / /a\\040b\\134\xff rw shared:4 - fuse.tactfs pool rw,user_id=1000,group_id=5").unwrap();
        assert_eq!(entry.directory.into_os_string().into_vec(), b"/a b\\\xff");
        assert_eq!((entry.device.as_str(), entry.owner, entry.is_tactfs), ("0:53", Some(1000), true));
    }
}
