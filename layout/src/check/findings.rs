//! What a check has found so far.

use super::losses::Loss;
use crate::batch::Batch;
use crate::inode::Inode;
use crate::item::{Item, Key};

#[derive(Default)]
pub(super) struct Findings {
    pub problems: Vec<String>,
    pub losses: Vec<Loss>,
    pub repairs: Batch,
}

impl Findings {
    pub fn discard(&mut self, key: Key, problem: String) {
        self.problems.push(problem);
        self.repairs.delete(key);
    }

    pub fn correct(&mut self, item: &Item, problem: String) {
        self.problems.push(problem);
        self.repairs.put(item);
    }
}

/// An inode as stored, and as the other items say that it should be.
pub(super) struct Checked {
    pub stored: Inode,
    pub derived: Inode,
}
