//! Discrete-event simulation of disks under the tactfs schedulers. docs/scheduling.md says what is modelled.
//!
//! Every decision is made by the code in `tactfs_qos` that a mount runs. This crate has only the world around it: the
//! drives' mechanics, where data lies, and who asks for it when. The same [`Scenario`] always gives the same [`Outcome`].

mod check;
mod drive;
mod error;
mod limits;
mod media;
mod outcome;
mod pool;
mod pushed;
mod refill;
mod run;
mod scenario;
mod small;
mod title;
mod viewers;

pub use check::{MAX_DISKS, MAX_STREAMS, MAX_WORK};
pub use error::Error;
pub use limits::{admitted_streams, most_streams};
pub use media::Media;
pub use outcome::Outcome;
pub use run::run;
pub use scenario::Scenario;
pub use small::{Arrivals, SmallLoad};
