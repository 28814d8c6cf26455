//! The cache device, which has copies of some of what the disks have. [`Flash`] owns it.

mod backlog;
mod bits;
mod device;
mod index;
mod opening;
mod pages;
mod shelf;
mod transfers;
mod wear;

pub(crate) use self::backlog::Backlog;
pub use self::device::CacheFigures;
pub(crate) use self::device::Flash;
pub(crate) use self::index::{Rank, Wish};
pub(crate) use self::opening::Ancestry;
pub(crate) use self::pages::CachedVolume;
pub(crate) use self::transfers::{Deposit, Hit};
