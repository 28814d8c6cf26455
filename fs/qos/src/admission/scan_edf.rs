//! How many constant-rate streams SCAN-EDF carries in the worst case: section 5 of Reddy, Wyllie and Wijayaratne,
//! *Disk Scheduling in a Multimedia I/O System*.
//!
//! The paper prints a request's read time as its tracks times the disk's rate; it is its bytes over that rate.

use crate::disk_model::DiskModel;

/// When a request is due, counted from its release.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deadline {
    /// A stream may be first in one sweep and last in the next, so two sweeps must fit in a period.
    OnePeriod,
    TwoPeriods,
}

/// The count before rounding down, for streams that each play `bytes_per_s` and read `request_bytes` at a time.
///
/// Seeks are taken to be linear in the distance, as in the paper. A disk unlike the paper's is charged its slowest zone
/// and its longest rotational delay.
pub fn scan_edf_streams(model: &DiskModel, request_bytes: u64, bytes_per_s: f64, deadline: Deadline) -> f64 {
    let period_s = request_bytes as f64 / bytes_per_s;
    let sweep_s = if deadline == Deadline::OnePeriod { period_s / 2.0 } else { period_s };
    let (shortest_s, longest_s) = (model.seek_s(0.0), model.seek_s(1.0));
    let out_and_back_s = (longest_s - shortest_s) + longest_s;
    let slowest_bytes_per_s = model.zones().iter().map(|zone| zone.bytes_per_s).fold(f64::INFINITY, f64::min);
    let request_s = model.overhead_s() + shortest_s + model.rotation_s() + request_bytes as f64 / slowest_bytes_per_s;
    ((sweep_s - out_and_back_s) / request_s).max(0.0)
}
