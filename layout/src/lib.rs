//! What lies on the disks of a tactfs pool. docs/format.md describes the bytes.

pub mod allocator;
pub mod assembly;
pub mod batch;
pub mod buffer;
pub mod calibration;
pub mod check;
mod checksum;
pub mod containment;
pub mod device;
pub mod error;
pub mod extent;
pub mod inode;
pub mod item;
mod page_reader;
mod page_table;
mod pages;
pub mod placement;
pub mod range_map;
pub mod store;
pub mod superblock;
pub mod units;
mod used_space;
pub mod volume;
