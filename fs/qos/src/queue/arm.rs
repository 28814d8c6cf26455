//! Where the disk's arm is, and what a request would cost from there.

use crate::disk_model::DiskModel;
use crate::request::{Operation, Request};

/// Measurements fade over this much service time.
const MEMORY_S: f64 = 4.0;
/// One request that waits for a spin-up or a retry says little of the next.
const OUTLIER_FACTOR: f64 = 8.0;
const MIN_SLOWDOWN: f64 = 0.5;

pub(crate) struct Arm {
    pub model: DiskModel,
    /// Where the last transfer ended.
    pub offset: u64,
    /// How long it has gone without a seek.
    pub run_s: f64,
    ascending: bool,
    slowdown: f64,
}

impl Arm {
    pub fn new(model: DiskModel) -> Self {
        Self { model, offset: 0, run_s: 0.0, ascending: true, slowdown: 1.0 }
    }

    /// Measured over modelled service time.
    pub fn slowdown(&self) -> f64 {
        self.slowdown
    }

    pub fn modelled_s(&self, from: u64, request: &Request) -> f64 {
        if request.operation == Operation::Flush {
            return self.model.position_s(from, from);
        }
        self.model.position_s(from, request.offset) + self.model.transfer_s(request.offset, request.bytes)
    }

    pub fn cost_s(&self, from: u64, request: &Request) -> f64 {
        self.modelled_s(from, request) * self.slowdown
    }

    /// The cost of a transfer of `transfer_s` if it waits a whole revolution, on a disk no faster than its model.
    pub fn worst_s(&self, from: u64, to: u64, transfer_s: f64) -> f64 {
        let beyond_mean_s = if from == to { 0.0 } else { self.model.rotation_s() / 2.0 };
        (self.model.position_s(from, to) + beyond_mean_s + transfer_s) * self.slowdown.max(1.0)
    }

    pub fn worst_cost_s(&self, from: u64, request: &Request) -> f64 {
        let to = if request.operation == Operation::Flush { from } else { request.offset };
        self.worst_s(from, to, self.model.transfer_s(to, request.bytes))
    }

    /// What it costs to reach a request when the order of the sweep is not yet known.
    pub fn typical_position_s(&self) -> f64 {
        self.model.position_s(0, self.model.size_bytes() / 8) * self.slowdown
    }

    /// Orders requests as an elevator does: what lies ahead, nearest first, then what lies behind.
    pub fn sweep_order(&self, request: &Request) -> (bool, u64) {
        let offset = if request.operation == Operation::Flush { self.offset } else { request.offset };
        let behind = offset != self.offset && (offset > self.offset) != self.ascending;
        (behind, offset.abs_diff(self.offset))
    }

    pub fn serve(&mut self, request: &Request) {
        if request.operation != Operation::Flush {
            if request.offset != self.offset {
                (self.ascending, self.run_s) = (request.offset > self.offset, 0.0);
            }
            self.run_s += self.cost_s(request.offset, request);
            self.offset = request.end();
        }
    }

    pub fn learn(&mut self, modelled_s: f64, measured_s: f64) {
        if modelled_s > 0.0 {
            let sample = (measured_s / modelled_s).min(OUTLIER_FACTOR * self.slowdown);
            let weight = (modelled_s * self.slowdown.max(1.0) / MEMORY_S).min(0.25);
            self.slowdown = (self.slowdown + weight * (sample - self.slowdown)).max(MIN_SLOWDOWN);
        }
    }

    /// For a device whose speed is learnt in another way.
    pub fn set_slowdown(&mut self, slowdown: f64) {
        self.slowdown = slowdown;
    }
}
