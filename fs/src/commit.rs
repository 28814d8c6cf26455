//! The open transaction, and whether the pool takes changes at all. [`Ledger`] owns them.

mod ledger;
mod timer;

pub(crate) use self::ledger::Ledger;
