//! Discrete-event simulation of disks under the schedulers that the daemon runs.
