//! Space that is set aside for as long as a value lives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
struct Totals {
    blocks: AtomicU64,
    extents: AtomicU64,
}

#[derive(Default)]
pub(super) struct Promises(Arc<Totals>);

/// Of blocks for data, and of metadata for the extents that it will become.
pub(crate) struct Promise {
    blocks: u64,
    extents: u64,
    totals: Arc<Totals>,
}

impl Promises {
    pub fn blocks(&self) -> u64 {
        self.0.blocks.load(Ordering::Relaxed)
    }

    pub fn extents(&self) -> u64 {
        self.0.extents.load(Ordering::Relaxed)
    }

    pub fn make(&self, blocks: u64, extents: u64) -> Promise {
        self.0.blocks.fetch_add(blocks, Ordering::Relaxed);
        self.0.extents.fetch_add(extents, Ordering::Relaxed);
        Promise { blocks, extents, totals: self.0.clone() }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.totals.blocks.fetch_sub(self.blocks, Ordering::Relaxed);
        self.totals.extents.fetch_sub(self.extents, Ordering::Relaxed);
    }
}
