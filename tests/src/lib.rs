//! Whole-system tests on real mounts.
