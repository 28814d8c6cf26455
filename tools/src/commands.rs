//! One module for each command.

pub mod bench;
pub mod demo;
pub mod disk;
pub mod fsck;
pub mod get;
pub mod identify;
pub mod inspect;
pub mod manuals;
pub mod metrics;
pub mod mkfs;
pub mod model;
pub mod mount;
pub mod mount_helper;
pub mod plan;
pub mod protect;
pub mod scrub;
pub mod set;
pub mod sim;
pub mod status;
pub mod top;
pub mod trim;
pub mod umount;
pub mod upgrade;
pub mod wait;
