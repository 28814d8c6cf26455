//! SCAN-EDF's stream counts against an independent working of section 5 of Reddy, Wyllie and Wijayaratne.

use tactfs_qos::admission::{Deadline, scan_edf_streams};
use tactfs_qos::disk_model::DiskModel;

#[test]
fn the_papers_disk_carries_the_reference_counts() {
    for (tracks, one_period, two_periods) in [(1, 7.32, 18.89), (2, 9.85, 21.92), (5, 11.48, 23.87), (15, 12.23, 24.77)]
    {
        for (deadline, expected) in [(Deadline::OnePeriod, one_period), (Deadline::TwoPeriods, two_periods)] {
            let streams = scan_edf_streams(&DiskModel::reddy(), tracks * 43008, 153_600.0, deadline);
            assert!((streams - expected).abs() < 0.0051, "{tracks} tracks: {streams} is not {expected}");
        }
    }
}

#[test]
fn a_period_shorter_than_a_sweep_carries_none() {
    assert_eq!(scan_edf_streams(&DiskModel::reddy(), 43008, 1e6, Deadline::TwoPeriods), 0.0);
}
