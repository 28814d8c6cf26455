//! The disks: their workers, their health, and which copy to read. [`Members`] owns them.

mod absentee;
mod bad_sectors;
mod discards;
mod disk;
mod disks;
mod health;
mod likeness;
mod link;
mod members;
mod needs;
mod queue;
mod redundancy;
mod shards;
mod timeouts;
mod worker;

pub use self::absentee::Absentee;
pub(crate) use self::absentee::Arrival;
pub use self::disk::disk_model;
pub(crate) use self::disk::{Disk, TRY_ELSEWHERE};
pub(crate) use self::disks::{Disks, IS_COMMITTING, METADATA_CLASS};
pub(crate) use self::members::{HoldUp, Members};
pub(crate) use self::queue::Patience;
pub(crate) use self::redundancy::{Recovery, Sources, blames_the_copy, is_out_of_reach};
pub(crate) use self::shards::Way;
