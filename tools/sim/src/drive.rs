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

    /// A platter does not stop between adjoining reads, so their overhead passes while it is read ahead.
    pub fn read_s(&mut self, now_s: f64, offset: u64, bytes: u64) -> f64 {
        let is_read_ahead = self.head == offset && self.model.is_rotational();
        let (reach_s, transfer_s) = (self.reach_s(now_s, offset), self.transfer_s(bytes));
        if is_read_ahead { reach_s.max(transfer_s) } else { reach_s + transfer_s }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_in_sequence_reaches_the_sustained_rate_unless_the_reads_are_tiny() {
        let model = DiskModel::hdd_7200();
        for (bytes, expected_s) in [(1 << 19, model.transfer_s(0, 100 << 19)), (4096, 100.0 * model.overhead_s())] {
            let mut drive = Drive::new(&model, SmallRng::seed_from_u64(1));
            let took_s: f64 = (0..100).map(|piece| drive.read_s(0.0, piece * bytes, bytes)).sum();
            assert!((took_s - expected_s).abs() < 1e-9, "{bytes}: {took_s}");
        }
    }
}
