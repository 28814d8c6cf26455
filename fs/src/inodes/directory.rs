//! A directory's entries, by name and by position.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tactfs_layout::inode::FileType;
use tactfs_layout::units::Ino;

/// A directory is held in memory whole, at about 200 bytes an entry.
pub(crate) const MAX_ENTRIES: usize = 4_000_000;

#[derive(Clone)]
pub(crate) struct Entry {
    pub name: Arc<[u8]>,
    pub ino: Ino,
    pub kind: FileType,
}

#[derive(Default)]
pub(crate) struct Directory {
    by_cookie: BTreeMap<u64, Entry>,
    cookies: HashMap<Arc<[u8]>, u64>,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.by_cookie.len()
    }

    pub fn find(&self, name: &[u8]) -> Option<(u64, &Entry)> {
        let cookie = *self.cookies.get(name)?;
        Some((cookie, self.at(cookie)?))
    }

    pub fn at(&self, cookie: u64) -> Option<&Entry> {
        self.by_cookie.get(&cookie)
    }

    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (u64, &Entry)> {
        self.by_cookie.range(cookie.saturating_add(1)..).map(|(&cookie, entry)| (cookie, entry))
    }

    pub(super) fn insert(&mut self, cookie: u64, name: &[u8], ino: Ino, kind: FileType) {
        let name: Arc<[u8]> = name.into();
        self.cookies.insert(name.clone(), cookie);
        self.by_cookie.insert(cookie, Entry { name, ino, kind });
    }

    pub(super) fn remove(&mut self, cookie: u64) {
        if let Some(entry) = self.by_cookie.remove(&cookie) {
            self.cookies.remove(&entry.name);
        }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        600 + 200 * self.len() as u64
    }
}
