//! A disk as its maker describes it.

/// The few figures that describe a disk well enough.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Datasheet {
    pub size_bytes: u64,
    /// One revolution. Zero for a solid-state disk.
    pub rotation_s: f64,
    /// The rate falls evenly from track to track, between this at offset zero and `inner_bytes_per_s` at the end.
    pub outer_bytes_per_s: f64,
    pub inner_bytes_per_s: f64,
    pub shortest_seek_s: f64,
    pub longest_seek_s: f64,
    /// The fixed cost of any request.
    pub overhead_s: f64,
}

impl Datasheet {
    /// A 3.5-inch disk of the 2020s: the one that tests and benchmarks put under a mount.
    pub const HDD_7200: Self = Self {
        size_bytes: 16_000_000_000_000,
        rotation_s: 60.0 / 7200.0,
        outer_bytes_per_s: 250e6,
        inner_bytes_per_s: 120e6,
        shortest_seek_s: 0.8e-3,
        longest_seek_s: 15e-3,
        overhead_s: 0.1e-3,
    };

    /// A quiet 3.5-inch disk of the 2020s, not shingled.
    pub(super) const HDD_5400: Self = Self {
        size_bytes: 6_000_000_000_000,
        rotation_s: 60.0 / 5400.0,
        outer_bytes_per_s: 180e6,
        inner_bytes_per_s: 85e6,
        shortest_seek_s: 1.5e-3,
        longest_seek_s: 22e-3,
        overhead_s: 0.1e-3,
    };

    /// A SATA SSD.
    pub const SSD: Self = Self {
        size_bytes: 4_000_000_000_000,
        rotation_s: 0.0,
        outer_bytes_per_s: 520e6,
        inner_bytes_per_s: 520e6,
        shortest_seek_s: 0.0,
        longest_seek_s: 0.0,
        overhead_s: 0.1e-3,
    };
}
