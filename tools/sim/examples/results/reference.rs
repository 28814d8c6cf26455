//! Results of an independent implementation of the four policies of Nerjes et al., on their disk and load.
//!
//! The paper itself gives only plots. Rates are for its five disks together.

use tactfs_qos::policy::Kind;

pub const POLICIES: [Kind; 4] = [Kind::DisjointFcfs, Kind::DisjointScan, Kind::MixedScan, Kind::GatedScan];
pub const DISKS: f64 = 5.0;
/// Allowed beyond a value's own interval.
pub const TOLERANCE: f64 = 0.02;

/// For each policy, the mean response in milliseconds and its 95% interval; `None` if the disk is saturated.
pub type Means = [Option<(f64, f64)>; 4];

pub struct Table {
    pub request_bytes: f64,
    pub streams: usize,
    /// By rate, over 20,000 rounds.
    pub means: &'static [(f64, Means)],
    pub saturation_per_s: [f64; 4],
}

pub const TABLES: [Table; 4] = [
    Table {
        request_bytes: 50_000.0,
        streams: 3,
        means: &[
            (30.0, [Some((69.4, 0.7)), Some((68.1, 0.7)), Some((57.7, 0.5)), Some((67.9, 0.7))]),
            (90.0, [Some((91.4, 0.7)), Some((84.0, 0.6)), Some((71.7, 0.4)), Some((83.2, 0.5))]),
            (150.0, [Some((141.8, 1.4)), Some((109.0, 0.6)), Some((94.5, 0.5)), Some((108.5, 0.6))]),
            (180.0, [Some((278.4, 9.1)), Some((128.4, 0.7)), Some((112.1, 0.5)), Some((129.1, 0.7))]),
            (220.0, [None, Some((179.8, 2.0)), Some((156.0, 1.6)), Some((188.4, 2.6))]),
            (250.0, [None, Some((321.4, 9.5)), Some((260.7, 5.8)), Some((401.4, 16.4))]),
            (260.0, [None, Some((486.9, 29.3)), Some((356.7, 14.0)), Some((796.5, 82.4))]),
            (270.0, [None, Some((1216.5, 139.6)), Some((608.5, 40.5)), None]),
        ],
        saturation_per_s: [195.6, 275.6, 282.0, 267.2],
    },
    Table {
        request_bytes: 50_000.0,
        streams: 7,
        means: &[
            (10.0, [Some((258.2, 2.8)), Some((256.0, 2.7)), Some((189.5, 2.3)), Some((255.7, 2.7))]),
            (30.0, [Some((278.9, 1.6)), Some((270.9, 1.5)), Some((202.6, 1.4)), Some((270.2, 1.6))]),
            (60.0, [Some((343.4, 2.7)), Some((302.6, 1.3)), Some((228.5, 0.7)), Some((300.2, 1.2))]),
            (80.0, [Some((618.5, 24.7)), Some((345.1, 3.1)), Some((257.3, 1.7)), Some((336.8, 2.5))]),
            (90.0, [None, Some((388.8, 5.3)), Some((283.1, 2.6)), Some((373.4, 4.1))]),
            (100.0, [None, Some((484.1, 8.9)), Some((331.1, 4.5)), Some((455.0, 7.6))]),
            (110.0, [None, Some((760.7, 31.5)), Some((445.1, 12.6)), Some((738.4, 39.2))]),
            (120.0, [None, None, Some((935.4, 74.5)), None]),
        ],
        saturation_per_s: [89.8, 120.9, 127.9, 118.9],
    },
    Table {
        request_bytes: 10_000.0,
        streams: 3,
        means: &[
            (50.0, [Some((66.7, 0.7)), Some((64.4, 0.6)), Some((53.9, 0.5)), Some((64.2, 0.6))]),
            (150.0, [Some((98.1, 0.6)), Some((82.2, 0.5)), Some((69.7, 0.4)), Some((81.8, 0.5))]),
            (230.0, [Some((197.8, 5.2)), Some((104.0, 0.4)), Some((89.7, 0.4)), Some((104.6, 0.5))]),
            (300.0, [None, Some((135.8, 0.8)), Some((118.6, 0.6)), Some((141.0, 0.9))]),
            (380.0, [None, Some((263.0, 4.6)), Some((223.6, 3.4)), Some((373.6, 12.9))]),
            (420.0, [None, Some((938.1, 67.0)), Some((549.1, 25.3)), None]),
        ],
        saturation_per_s: [257.4, 432.4, 440.8, 404.4],
    },
    Table {
        request_bytes: 10_000.0,
        streams: 7,
        means: &[
            (30.0, [Some((265.6, 1.5)), Some((258.3, 1.5)), Some((190.9, 1.3)), Some((258.0, 1.5))]),
            (60.0, [Some((295.5, 1.2)), Some((275.2, 1.1)), Some((205.1, 0.6)), Some((274.5, 1.0))]),
            (100.0, [Some((459.2, 8.5)), Some((304.7, 1.7)), Some((229.2, 1.1)), Some((302.7, 1.5))]),
            (140.0, [None, Some((386.9, 3.9)), Some((279.1, 1.8)), Some((381.1, 3.8))]),
            (170.0, [None, Some((785.7, 34.8)), Some((432.1, 11.2)), Some((1134.3, 114.1))]),
            (190.0, [None, None, Some((1507.7, 158.6)), None]),
        ],
        saturation_per_s: [118.4, 186.5, 197.7, 176.7],
    },
];
