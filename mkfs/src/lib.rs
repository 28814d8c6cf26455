//! Probes, calibrates and formats disks.
