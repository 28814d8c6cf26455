//! The stream controller, driven by imitations of real programs on simulated time.

#![allow(clippy::unwrap_used, reason = "a failed step should fail the test")]

mod crowds;
mod followers;
mod read_ahead;
mod recorders;
mod stalls;
mod theatre;
mod viewers;
mod world;
