//! Disks that hold only metadata.
