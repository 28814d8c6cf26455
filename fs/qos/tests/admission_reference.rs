//! The glitch model against values from an independent implementation of Nerjes, Muth and Weikum's equations 1 to 8.

use tactfs_qos::admission::{self, Demand, Disk, Stream, Terms};
use tactfs_qos::disk_model::DiskModel;

/// Streams, b_late, b_glitch, p_error.
type Row = (usize, f64, f64, f64);

fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual / expected - 1.0).abs() <= tolerance, "{actual:e} is not {expected:e}");
}

fn check(model: &DiskModel, mean_bytes: f64, n_max: usize, rows: &[Row]) {
    let demand = Demand::independent(mean_bytes, 200_000.0);
    let terms = Terms::default();
    assert_eq!(admission::n_max(model, &demand, &terms), n_max);
    for &(count, b_late, b_glitch, p_error) in rows {
        assert_close(admission::b_late(model, &demand, count), b_late, 1e-4);
        assert_close(admission::b_glitch(model, &demand, count), b_glitch, 1e-4);
        assert_close(admission::p_error(admission::b_glitch(model, &demand, count), &terms), p_error, 1e-3);
    }

    // The general test gives the same, striped or not, and goes on refusing however great the overload.
    let disks = [Disk { model, slowdown: 1.0 }];
    for only_disk in [None, Some(0)] {
        for count in 0..100 {
            let streams = vec![Stream { demand: &demand, only_disk }; count];
            assert_eq!(admission::admits(&disks, &streams, &terms), count <= n_max);
            assert_eq!(admission::glitch_bound(&disks, &streams, &terms), admission::b_glitch(model, &demand, count));
        }
    }
}

#[test]
fn single_zone_disk_with_fragments_of_600_kb() {
    let rows = [
        (6, 7.71794e-13, 1.28643e-13, 3.148e-126),
        (7, 1.67214e-09, 2.38988e-10, 5.320e-87),
        (8, 8.39443e-07, 1.05139e-07, 2.796e-55),
        (9, 1.15361e-04, 1.29113e-05, 3.239e-30),
        (10, 4.94041e-03, 5.05661e-04, 2.348e-11),
        (11, 7.31417e-02, 7.10894e-03, 5.323e-01),
        (12, 4.07553e-01, 4.04793e-02, 1.0),
        (13, 9.17611e-01, 1.07951e-01, 1.0),
        (14, 1.0, 1.71669e-01, 1.0),
    ];
    check(&DiskModel::paper_single_zone(), 600_000.0, 10, &rows);
}

#[test]
fn single_zone_disk_with_fragments_of_800_kb() {
    let rows = [
        (6, 2.21003e-09, 3.68341e-10, 9.559e-85),
        (7, 1.13988e-05, 1.62872e-06, 5.330e-41),
        (8, 4.43383e-03, 5.55654e-04, 6.859e-11),
        (9, 1.75247e-01, 1.99658e-02, 1.0),
        (10, 8.88176e-01, 1.06787e-01, 1.0),
        (11, 1.0, 1.87988e-01, 1.0),
        (12, 1.0, 2.55656e-01, 1.0),
    ];
    check(&DiskModel::paper_single_zone(), 800_000.0, 8, &rows);
}

#[test]
fn zoned_disk_with_fragments_of_600_kb() {
    let rows = [
        (6, 9.01011e-10, 1.50359e-10, 2.046e-89),
        (7, 2.28148e-07, 3.27215e-08, 2.309e-61),
        (8, 2.16471e-05, 2.73452e-06, 2.670e-38),
        (9, 8.51423e-04, 9.70333e-05, 9.514e-20),
        (10, 1.48639e-02, 1.57372e-03, 5.444e-06),
        (11, 1.20860e-01, 1.24179e-02, 1.0),
        (12, 4.74358e-01, 5.09129e-02, 1.0),
        (13, 9.24379e-01, 1.18103e-01, 1.0),
        (14, 1.0, 1.81095e-01, 1.0),
    ];
    check(&DiskModel::paper_zoned(), 600_000.0, 10, &rows);
}

#[test]
fn zoned_disk_with_fragments_of_800_kb() {
    let rows = [
        (6, 1.46861e-06, 2.44892e-07, 7.128e-51),
        (7, 4.14439e-04, 5.94154e-05, 2.764e-22),
        (8, 2.26162e-02, 2.87902e-03, 1.617e-03),
        (9, 2.84233e-01, 3.41406e-02, 1.0),
        (10, 9.08828e-01, 1.21609e-01, 1.0),
        (11, 1.0, 2.01463e-01, 1.0),
        (12, 1.0, 2.68008e-01, 1.0),
    ];
    check(&DiskModel::paper_zoned(), 800_000.0, 8, &rows);
}

#[test]
fn the_error_bound_crosses_the_risk_once_and_stays_above() {
    let terms = Terms::default();
    assert_eq!(admission::p_error(0.0, &terms), 0.0);
    assert_close(admission::p_error(3.59970e-3, &terms), 0.01, 1e-4);
    for b_glitch in [0.01, 0.02, 0.1, 1.0, f64::NAN] {
        assert_eq!(admission::p_error(b_glitch, &terms), 1.0);
    }
}
