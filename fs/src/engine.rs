//! An open pool: the rooms wired together under one lock, the threads, and the operations, each of which only puts the
//! rooms' steps in order. [`Engine`] owns them.

mod adapting;
mod budget;
mod caching;
mod discarding;
mod durability;
mod examining;
mod files;
mod gathering;
mod inspect;
mod known_paths;
mod life;
mod logging;
mod map_queue;
mod members;
mod moving;
mod names;
mod protecting;
mod replaying;
pub mod report;
mod returns;
mod rewriting;
mod settling;
mod shared;
mod state;
mod status;
mod stocking;
mod surveying;
mod waking;

pub use self::budget::Budget;
pub use self::life::Options;
pub use self::shared::Engine;
