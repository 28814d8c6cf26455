//! Probes, calibrates and formats disks.

mod calibrate;
mod probe;

pub use calibrate::calibrate;
pub use probe::{UNKNOWN_CONTENTS, probe, wipe};
mod format;
mod vet;
pub use format::format;
pub use vet::{Refusal, vet};
