//! Open handles, the cache of clean data, and filling it. [`Reads`] owns them, and drives the stream controller.

mod cache;
mod copier;
mod data;
mod fetch;
mod fetcher;
mod handle;
mod keepsakes;
mod neighbours;
mod reads;
mod rebuilds;
mod sequel;
mod snapshot;
mod staging;
mod tree_scan;

pub(crate) use self::copier::{Copier, wake_disks_of};
pub use self::data::Data;
pub(crate) use self::data::{Gathered, MAX_TRANSFER_BYTES, Parts, copy_parts};
pub(crate) use self::fetch::{Fetched, Finding, pieces};
pub(crate) use self::fetcher::Fetcher;
pub use self::handle::{Handle, Opened};
pub(crate) use self::keepsakes::keepsakes;
pub(crate) use self::reads::Reads;
pub(crate) use self::snapshot::Backing;
pub(crate) use self::staging::Stages;
