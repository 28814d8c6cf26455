//! The tactfs engine and its FUSE adapter.
