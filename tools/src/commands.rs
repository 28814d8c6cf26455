//! One module for each command.

pub mod bench;
pub mod demo;
pub mod disk;
pub mod fsck;
pub mod inspect;
pub mod mkfs;
pub mod mount;
pub mod scrub;
pub mod status;
pub mod umount;
pub mod wait;
