//! A pool as a process: its mount, the socket that commands reach it by, and finding both from outside.

pub mod control;
pub mod mount;
mod mount_entry;
pub mod mount_table;
