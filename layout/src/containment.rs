//! Turns the database's panics into errors.
//!
//! The gate keeps malformed nodes from it, but a node of the right form can still hold values that it panics on.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::error::{Result, StoreError};

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// For a panic hook: whether a panic of this thread will become an error.
pub fn is_panic_contained() -> bool {
    IS_CONTAINED.get()
}

pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outer = IS_CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(outer);
    outcome.unwrap_or_else(|_| Err(StoreError::Database("a page is malformed; run `tactfs fsck`".into())))
}

/// For the database, which commits as it is dropped unless its thread is panicking. That commit would never reach the
/// disks, and over a malformed page it can panic twice, which nothing catches.
pub(crate) struct Contained<T>(Option<T>);

impl<T> Contained<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only dropping takes it")
    }
}

impl<T> DerefMut for Contained<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("only dropping takes it")
    }
}

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        _ = contain::<()>(|| {
            let _dropped_while_unwinding = self.0.take();
            resume_unwind(Box::new(()))
        });
    }
}
