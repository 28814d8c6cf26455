//! The commits that the superblocks name, read straight from the disks and without the database.
//!
//! A disk that drops flushes can keep a commit's superblocks and lose its pages or its data. The commits before it then
//! often still have what it lacks, until a writable mount stamps over their superblocks and reuses their blocks.

mod commit;
mod files;
mod recent;
mod strays;
mod verifier;

pub(crate) use commit::{Commit, Gaps, History};
pub(crate) use recent::{Recent, lacks_what_came_before};
pub(crate) use verifier::Verifier;
