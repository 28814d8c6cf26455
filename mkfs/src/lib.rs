//! Probes, calibrates and formats disks.

mod calibrate;
mod format;
mod probe;
mod vet;

pub use format::{Design, format, format_as};
pub use probe::{foreign_contents, is_raid_member, wipe};
pub use vet::{Refusal, vet};
