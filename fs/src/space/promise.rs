//! Space that is set aside for as long as a value lives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub(super) struct Promises {
    blocks: Arc<AtomicU64>,
}

pub(crate) struct Promise {
    blocks: u64,
    total: Arc<AtomicU64>,
}

impl Promises {
    pub fn blocks(&self) -> u64 {
        self.blocks.load(Ordering::Relaxed)
    }

    pub fn make(&self, blocks: u64) -> Promise {
        self.blocks.fetch_add(blocks, Ordering::Relaxed);
        Promise { blocks, total: self.blocks.clone() }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.total.fetch_sub(self.blocks, Ordering::Relaxed);
    }
}
