//! Why an operation failed. The FUSE adapter turns these into error numbers.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the inode no longer exists")]
    Stale,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("no such attribute")]
    NoAttribute,
    #[error("no data or hole at or after that offset")]
    PastEnd,
    #[error("no such open handle")]
    BadHandle,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the pool is full")]
    NoSpace,
    #[error("the disks cannot carry another stream")]
    Refused,
    #[error("the pool is mounted read-only")]
    ReadOnly,
    #[error("the pool is being closed")]
    Closed,
    /// A change of disks or copies that cannot be made, and what to do instead.
    #[error("{0}")]
    Declined(String),
    #[error("{0}")]
    Io(String),
}

impl From<tactfs_layout::error::StoreError> for Error {
    fn from(error: tactfs_layout::error::StoreError) -> Self {
        Self::Io(error.to_string())
    }
}
