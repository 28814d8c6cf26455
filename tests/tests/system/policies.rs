//! Mounts under each policy.
