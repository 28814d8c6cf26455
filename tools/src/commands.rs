//! One module for each command.

pub mod bench;
pub mod demo;
pub mod inspect;
pub mod mkfs;
pub mod mount;
pub mod status;
pub mod umount;
pub mod wait;
