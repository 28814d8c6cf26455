//! What lies on the disks of a tactfs pool. docs/format.md describes the bytes.

#[doc(hidden)]
pub mod allocator;
pub mod assembly;
#[doc(hidden)]
pub mod batch;
mod block_set;
#[doc(hidden)]
pub mod buffer;
#[doc(hidden)]
pub mod cache;
pub mod calibration;
pub mod check;
mod checksum;
mod complaints;
#[doc(hidden)]
pub mod containment;
pub mod device;
mod edit;
pub mod error;
pub mod extent;
mod free_pages;
mod gate;
#[doc(hidden)]
pub mod group;
mod history;
pub mod inode;
#[doc(hidden)]
pub mod intent;
pub mod item;
mod label;
#[doc(hidden)]
pub mod lease;
mod named_device;
mod node;
mod page_reader;
mod page_set;
mod page_table;
mod pages;
#[doc(hidden)]
pub mod parity;
#[doc(hidden)]
pub mod partition_table;
#[doc(hidden)]
pub mod placement;
#[doc(hidden)]
pub mod places;
#[doc(hidden)]
pub mod plots;
mod pool;
#[doc(hidden)]
pub mod protection;
#[doc(hidden)]
pub mod range_map;
mod reclaim;
mod recognition;
mod scatter;
pub mod store;
pub mod superblock;
pub mod units;
mod used_space;
pub mod volume;
