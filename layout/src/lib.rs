//! What lies on the disks of a tactfs pool.

pub mod calibration;
pub mod device;
