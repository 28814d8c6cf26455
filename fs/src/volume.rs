//! The disks: their workers, their health, and which copy to read. [`Members`] owns them.

mod disk;
mod disks;
mod members;
mod queue;
mod redundancy;

pub use self::disk::disk_model;
pub(crate) use self::disk::{Disk, Patience};
pub(crate) use self::disks::{Disks, METADATA_CLASS};
pub(crate) use self::members::Members;
pub(crate) use self::redundancy::{Recovery, Sources};
