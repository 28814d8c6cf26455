//! Lists a directory for the kernel.
//!
//! A new entry goes to the end, so a program that adds entries as it lists would never get there. A listing therefore
//! stops where the directory ended when it began. NFS opens the directory anew for each call, so that end is kept in the
//! offsets themselves.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileAttr, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use tactfs_layout::inode::Inode;
use tactfs_layout::units::Ino;

use super::page_cache::PageCache;
use super::translate::{file_type, generation};
use crate::engine::Engine;
use crate::error::Result;
use crate::namespace::{Attributes, Listed};

const SMALLEST_ENTRY_BYTES: usize = 32;
const SMALLEST_PLUS_ENTRY_BYTES: usize = 160;
/// Marks an offset that is a cookie alone, since with this end the pair would not fit.
const ENDLESS: u64 = 1 << 62;
const MAX_END: u64 = 1 << 31;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
struct Position {
    after: u64,
    /// The first cookie that is not listed.
    end: u64,
}

impl Position {
    /// Numbers the pairs row by row, which keeps an offset within 31 bits, as 32-bit programs need, for as long as can be.
    fn offset(self) -> u64 {
        match self {
            Self { after: dots @ ..Inode::FIRST_COOKIE, .. } => dots,
            Self { after, end: MAX_END.. } => ENDLESS | after,
            Self { after, end } => end * (end + 1) / 2 + after,
        }
    }

    /// For an offset past the dots.
    fn at(offset: u64) -> Self {
        if offset >= ENDLESS {
            return Self { after: offset - ENDLESS, end: u64::MAX };
        }
        let end = (((8 * u128::from(offset) + 1).isqrt() - 1) / 2) as u64;
        Self { after: offset - end * (end + 1) / 2, end }
    }

    async fn resume(engine: &Engine, directory: Ino, offset: u64) -> Result<Self> {
        if offset >= Inode::FIRST_COOKIE {
            return Ok(Self::at(offset));
        }
        Ok(Self { after: offset, end: engine.attributes(directory).await?.inode.next_cookie })
    }

    /// `None` if the entry is past the end.
    fn offset_after(self, entry: &Listed) -> Option<u64> {
        (entry.cookie < self.end).then(|| Self { after: entry.cookie, ..self }.offset())
    }
}

pub(super) async fn fill(engine: &Engine, directory: Ino, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
    let position = Position::resume(engine, directory, offset).await?;
    for entry in engine.list(directory, position.after, reply.remaining_capacity() / SMALLEST_ENTRY_BYTES).await? {
        let add =
            |offset| reply.add(INodeNo(entry.ino.0), offset, file_type(entry.kind), OsStr::from_bytes(&entry.name));
        if position.offset_after(&entry).is_none_or(add) {
            break;
        }
    }
    Ok(())
}

pub(super) async fn fill_with_attributes(
    (engine, pages): (&Engine, &PageCache),
    directory: Ino,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    let position = Position::resume(engine, directory, offset).await?;
    let (limit, mut is_full) = (reply.remaining_capacity() / SMALLEST_PLUS_ENTRY_BYTES, false);
    for (entry, held) in engine.list_with_attributes(directory, position.after, limit).await? {
        let (ttl, attributes) = match held {
            Some(held) => (pages.ttl(&held), held),
            None => {
                engine.hold_unread(entry.ino);
                (Duration::ZERO, stand_in(&entry))
            }
        };
        let (name, attr) = (OsStr::from_bytes(&entry.name), FileAttr::from(&attributes));
        let add = |offset| reply.add(attr.ino, offset, name, &ttl, &attr, generation(&attributes));
        is_full = is_full || position.offset_after(&entry).is_none_or(add);
        // The kernel counts a lookup for each entry that it gets, except for `.` and `..`.
        if is_full || entry.cookie < Inode::FIRST_COOKIE {
            engine.forget(entry.ino, 1);
        }
    }
    Ok(())
}

/// For an inode that cannot be read. Given an impossible size, the kernel lists the name, leaves what it knows of the
/// inode alone, and forgets the lookup at once.
fn stand_in(entry: &Listed) -> Attributes {
    Attributes { ino: entry.ino, inode: Inode { mode: entry.kind.as_raw_mode(), size: u64::MAX, ..Inode::default() } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_gives_back_its_position_and_is_small_for_a_small_directory() {
        for end in (4..200).chain([65_000, 1 << 30, MAX_END - 1]) {
            for after in [Inode::FIRST_COOKIE, (end / 2).max(Inode::FIRST_COOKIE), end - 1] {
                let offset = Position { after, end }.offset();
                assert_eq!(Position::at(offset), Position { after, end });
                assert!((Inode::FIRST_COOKIE..if end <= 65_000 { 1 << 31 } else { ENDLESS }).contains(&offset));
            }
        }
        let offset = Position { after: 1 << 55, end: 1 << 56 }.offset();
        assert!(i64::try_from(offset).is_ok() && Position::at(offset).after == 1 << 55);
    }
}
