//! The tactfs engine: POSIX operations on a pool, callable with no mount, and the FUSE adapter that serves them.
//!
//! Each folder is a room that owns its data. `step.rs` explains how operations are written; docs/architecture.md explains
//! the whole.

// Rooms. Each imports only those after it.
mod daemon;

mod fuse;

mod engine;

mod maintenance;

mod namespace;

mod write;

mod read;

mod inodes;

mod space;

mod commit;

mod flash;

mod volume;

// What any room may use.
mod caller;
mod clock;
mod error;
mod executor;
mod failure_log;
mod step;
mod usage;

pub use daemon::mount;
#[doc(hidden)]
pub use daemon::{control, heap, mount_table, priority};
#[doc(hidden)]
pub use engine::Budget;
pub use engine::{Engine, Options, report};
pub use error::{Error, Result};
#[doc(hidden)]
pub use namespace::Setting;
pub use namespace::{Attributes, Changes, Expect, Listed, NewInode, OnExisting};
pub use read::{Data, Handle, Opened};
pub use space::Space;
#[doc(hidden)]
pub use volume::{Absentee, disk_model};
pub use write::{Allocation, Seek, Write};
