//! What mkfs measured of a disk.

/// How many points each curve of a [`Calibration`] has.
pub const CURVE_POINTS: usize = 16;

/// A request costs `overhead_s`, then a seek and a rotational delay unless it follows on from the last, then its
/// transfer.
#[derive(Clone, Debug, serde::Deserialize, PartialEq, serde::Serialize)]
pub struct Calibration {
    /// One revolution. Zero on a disk with no seek cost.
    pub rotation_s: f32,
    /// The fixed cost of any request.
    pub overhead_s: f32,
    /// Point `i` is the time to seek over `(i / 15)²` of the disk's bytes; point 0 is the shortest seek. Never falls.
    pub seek_s: [f32; CURVE_POINTS],
    /// Point `i` is the transfer rate in the `i`th sixteenth of the disk's bytes.
    pub bytes_per_s: [f32; CURVE_POINTS],
}

impl Calibration {
    /// A disk with no seek cost and one rate.
    pub fn flat(overhead_s: f32, bytes_per_s: f32) -> Self {
        Self { rotation_s: 0.0, overhead_s, seek_s: [0.0; CURVE_POINTS], bytes_per_s: [bytes_per_s; CURVE_POINTS] }
    }

    /// Whether a disk could have these figures.
    pub fn is_sound(&self) -> bool {
        let mut times = self.seek_s.iter().chain([&self.rotation_s, &self.overhead_s]);
        times.all(|time| (0.0..60.0).contains(time)) && self.bytes_per_s.iter().all(|rate| (1.0..1e15).contains(rate))
    }

    pub fn is_rotational(&self) -> bool {
        self.rotation_s > 0.0
    }
}
