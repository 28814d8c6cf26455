//! The tactfs engine: POSIX operations on a pool, callable with no mount, and the FUSE adapter that serves them.
//!
//! `state.rs` explains how operations are written; docs/architecture.md explains the whole.

mod acl;
mod attributes;
mod cache;
mod commit;
mod content;
pub mod control;
mod directory;
mod disk;
mod disks;
mod engine;
mod error;
mod executor;
mod fetch;
mod fuse;
mod handle;
mod listing;
mod loader;
mod memory;
pub mod mount;
pub mod mount_table;
mod namespace;
mod node;
mod nodes;
mod read;
mod reader;
mod reclaim;
mod recut;
mod rename;
pub mod report;
mod reservation;
mod resize;
mod settings;
mod settle;
mod space;
mod state;
mod timing;
mod write;
mod write_back;
mod write_job;
mod xattr;

pub use attributes::{Attributes, Changes};
pub use engine::{Engine, Options};
pub use error::{Error, Result};
pub use handle::{Handle, Opened};
pub use listing::Listed;
pub use namespace::NewInode;
pub use read::Data;
pub use rename::OnExisting;
pub use resize::{Allocation, Seek};
pub use space::Space;
pub use write::Write;
pub use xattr::Expect;
