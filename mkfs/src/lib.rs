//! Probes, calibrates, formats and upgrades disks.

mod calibrate;
mod format;
mod probe;
mod signatures;
mod tenancy;
mod upgrade;
mod vet;

#[doc(hidden)]
pub use calibrate::{MOST_FLAT_BYTES_PER_S, assumed, measure_remote};
pub use format::{Design, format, format_as};
#[doc(hidden)]
pub use format::{Protection, format_protected, plan, write_pool};
pub use probe::wipe;
pub use signatures::is_raid_member;
pub use tenancy::foreign_contents;
#[doc(hidden)]
pub use tenancy::{Table, Tenant, table_of, tenant};
#[doc(hidden)]
pub use upgrade::upgrade;
pub use vet::{Refusal, vet};
