//! Whole-system tests: real mounts and real programs. They are one binary, because each binary takes long to link.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod bad_disks;
mod crashes;
mod films;
mod mounting;
mod reservations;
