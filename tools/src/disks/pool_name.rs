//! Naming a pool instead of listing its disks.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use tactfs_fs::mount::SOURCE_PREFIX;
use tactfs_layout::superblock::{MAX_LABEL_BYTES, Pool};

/// mount(8) hands only the first to a helper: it turns the others into a disk, by udev's links.
const PREFIXES: [&str; 3] = [SOURCE_PREFIX, "UUID=", "LABEL="];

#[derive(Debug, PartialEq)]
pub enum PoolName {
    /// Its UUID or its label.
    Tag(String),
    /// Any one of its disks.
    Member(PathBuf),
}

impl PoolName {
    /// The name, if `words` are one and no file is called so.
    pub fn of(words: &[PathBuf]) -> Option<Self> {
        let [word] = words else { return None };
        let rest = PREFIXES.iter().find_map(|prefix| word.as_os_str().as_bytes().strip_prefix(prefix.as_bytes()))?;
        word.symlink_metadata().is_err().then(|| Self::bare(OsStr::from_bytes(rest).as_ref()))
    }

    /// For where a pool is never listed, so that a disk stands for its pool.
    pub fn of_source(source: &Path) -> Self {
        match Self::of(&[source.into()]) {
            None if source.exists() => Self::Member(source.into()),
            name => name.unwrap_or_else(|| Self::bare(source)),
        }
    }

    fn bare(name: &Path) -> Self {
        let text = name.to_string_lossy();
        if text.contains('/') { Self::Member(name.into()) } else { Self::Tag(text.into()) }
    }

    /// What [`of`](Self::of) reads.
    pub fn to_word(&self) -> PathBuf {
        let name = match self {
            Self::Tag(tag) => tag.into(),
            Self::Member(path) => Path::new(".").join(path),
        };
        [SOURCE_PREFIX.as_ref(), name.as_os_str()].join(OsStr::new("")).into()
    }
}

impl fmt::Display for PoolName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => write!(formatter, "the pool {tag:?}"),
            Self::Member(path) => write!(formatter, "the pool of {path:?}"),
        }
    }
}

pub fn has_tag(pool: &Pool, tag: &str) -> bool {
    (!tag.is_empty() && pool.label == tag) || pool.uuid.to_string().eq_ignore_ascii_case(tag)
}

/// Allows only what needs no quoting in fstab, in a list of options or in a shell.
pub fn parse_label(text: &str) -> Result<String, String> {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    if is_plain && ![".", ".."].contains(&text) && (1..=MAX_LABEL_BYTES).contains(&text.len()) {
        Ok(text.into())
    } else {
        Err(format!("a label is up to {MAX_LABEL_BYTES} bytes of letters, digits, '-', '_' and '.', as in media-2"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_survives_being_handed_on() {
        let (tag, member) = (|| PoolName::Tag("films".into()), || PoolName::Member("/dev/none".into()));
        let sources = ["tactfs:films", "LABEL=films", "films", "/dev/none", "tactfs:/dev/none"];
        for (source, name) in sources.into_iter().zip([tag(), tag(), tag(), member(), member()]) {
            assert_eq!(PoolName::of_source(source.as_ref()), name);
            assert_eq!(PoolName::of(&[name.to_word()]), Some(name));
        }
        assert_eq!(PoolName::of_source("Cargo.toml".as_ref()).to_word(), Path::new("tactfs:./Cargo.toml"));
        assert_eq!(PoolName::of(&["a.img".into()]), None);
    }

    #[test]
    fn labels_need_no_quoting() {
        assert!(["media-2", "Filme_für_alle", &"x".repeat(64)].iter().all(|label| parse_label(label).is_ok()));
        assert!(
            ["", "..", "a b", "a/b", "a,b", "a\n", &"é".repeat(33)].iter().all(|label| parse_label(label).is_err())
        );
    }
}
