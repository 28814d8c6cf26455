//! The paths that the last report gave, so that the next need not wake a disk for them.

use std::collections::HashMap;

use tactfs_layout::units::Ino;

use super::report::PathText;

#[derive(Default)]
pub(super) struct KnownPaths {
    /// The latest commit when they were looked up. Any later one may have renamed them.
    as_of: u64,
    paths: HashMap<Ino, PathText>,
}

impl KnownPaths {
    pub fn new(as_of: u64) -> Self {
        Self { as_of, paths: HashMap::new() }
    }

    pub fn get(&self, ino: Ino, latest_commit: u64) -> Option<PathText> {
        self.paths.get(&ino).filter(|_| self.as_of == latest_commit).cloned()
    }

    pub fn insert(&mut self, ino: Ino, path: PathText) {
        self.paths.insert(ino, path);
    }
}
