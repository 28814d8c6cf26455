//! The free blocks, and every promise of them. [`SpaceAccount`] owns both.

mod account;
mod promise;

pub use self::account::Space;
pub(crate) use self::account::{Loan, SpaceAccount};
pub(crate) use self::promise::Promise;
