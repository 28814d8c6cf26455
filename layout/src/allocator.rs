//! Decides which disks new blocks come from, and knows how much room is left.

mod disk;
mod domains;
mod downloads;
mod free_runs;
mod groups;
mod mirrors;
mod moves;
mod pool;
mod reserve;
mod tenant;

pub use disk::BLOCKS_PER_METADATA_BLOCK;
pub use free_runs::FreeRuns;
pub use groups::WantedGroup;
#[doc(hidden)]
pub use moves::Berth;
pub use pool::{Allocator, Wanted};
#[doc(hidden)]
pub use reserve::MetadataRoom;
pub use tenant::MetadataUse;
