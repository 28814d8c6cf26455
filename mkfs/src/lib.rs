//! Probes, calibrates and formats disks.

mod calibrate;
mod format;
mod probe;
mod vet;

pub use calibrate::calibrate;
pub use format::{Design, format, format_as};
pub use probe::{foreign_contents, is_raid_member, probe, wipe};
pub use vet::{Refusal, vet};
