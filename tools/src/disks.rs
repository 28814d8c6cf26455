//! From the words of a command line to open disks.

pub mod new_images;
mod open;
pub mod pool_name;
pub mod search;

pub use self::open::{DEFAULT_PATIENCE, number_in, open, open_pool};
