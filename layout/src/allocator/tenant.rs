//! Whom blocks are allocated for.

use crate::units::Ino;

/// Table pages are kept apart from the database's, so that mounting reads them in a few long runs.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum MetadataUse {
    Pages,
    Table,
}

/// Whose blocks are to lie together.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) enum Tenant {
    /// The first or the second copy of a file.
    File(Ino, usize),
    SmallFiles,
    Metadata(MetadataUse),
}
