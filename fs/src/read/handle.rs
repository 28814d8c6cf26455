//! The name of an open file.

use tactfs_layout::units::Ino;
use tactfs_qos::controller::HandleId;

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Handle {
    pub ino: Ino,
    pub id: u64,
}

impl Handle {
    pub(super) fn key(self) -> HandleId {
        HandleId { file: self.ino.0, serial: self.id }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: Handle,
    /// Whether the file is media, whose readers must be seen one by one.
    pub is_timed: bool,
    pub size: u64,
}
