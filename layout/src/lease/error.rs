//! Why a lease cannot be had.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error("{path:?} is in use: its pool is held by {holder}; unmount it there first")]
    Held { path: PathBuf, holder: String },
    #[error("{path:?} cannot be marked as held by this host: {cause}; check the disk and its connection")]
    Io { path: PathBuf, cause: io::Error },
}
