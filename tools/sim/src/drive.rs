//! How long a read really takes, where the scheduler knows only what to expect.

use rand::prelude::*;
use tactfs_qos::disk_model::DiskModel;

pub(crate) struct Drive<'a> {
    pub model: &'a DiskModel,
    head: u64,
    random: SmallRng,
}

impl<'a> Drive<'a> {
    pub fn new(model: &'a DiskModel, random: SmallRng) -> Self {
        Self { model, head: 0, random }
    }

    /// The overhead and the seek.
    pub fn seek_s(&self, from: u64, to: u64) -> f64 {
        self.model.overhead_s() + self.model.seek_s(from.abs_diff(to) as f64 / self.model.size_bytes() as f64)
    }

    /// A read that follows on from the last finds its first bytes in the drive's read-ahead. Any other waits for the
    /// platter: exactly, if the model has its angle, and otherwise for a random part of a revolution.
    pub fn reach_s(&mut self, now_s: f64, offset: u64) -> f64 {
        let from = std::mem::replace(&mut self.head, offset);
        if from == offset {
            return self.model.overhead_s();
        }
        let seek_s = self.seek_s(from, offset);
        let known_s = self.model.rotational_delay_s(now_s + seek_s, offset);
        seek_s + known_s.unwrap_or_else(|| self.random.random::<f64>() * self.model.rotation_s())
    }

    /// Reads on from where the head is.
    pub fn transfer_s(&mut self, bytes: u64) -> f64 {
        self.head += bytes;
        self.model.transfer_s(self.head - bytes, bytes)
    }

    pub fn read_s(&mut self, now_s: f64, offset: u64, bytes: u64) -> f64 {
        self.reach_s(now_s, offset) + self.transfer_s(bytes)
    }
}
