//! Short versions of the experiments in examples/results, and the simulator's own guarantees.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[path = "../../examples/results/reference.rs"]
mod reference;
#[path = "../../examples/results/setups.rs"]
mod setups;

mod guards;
mod papers;
mod tact;
