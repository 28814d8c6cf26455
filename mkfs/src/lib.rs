//! Probes, calibrates and formats disks.

mod calibrate;
mod probe;

pub use calibrate::calibrate;
pub use probe::{probe, wipe};
