//! From the words of a command line to open disks.

pub mod cache;
pub mod holder;
pub mod image_size;
pub mod new_images;
mod open;
pub mod partitions;
pub mod pool_name;
pub mod resizing;
pub mod search;
mod tables;

pub use self::open::{DEFAULT_PATIENCE, explain_short_list, number_in, open, open_pool, open_shared_pool};
pub use self::tables::Tables;
