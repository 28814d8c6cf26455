//! What a choice of look-ahead means for readers and for admission.

use tactfs_qos::admission::{Demand, Terms, n_max};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::{Ahead, Fetching};
use tactfs_qos::lookahead::Lookahead;
use tactfs_qos::playback::Playback;
use tactfs_qos::read_size::ReadSize;

#[test]
fn fetching_decides_what_a_reader_requests_and_what_admission_counts_on() {
    let (buffer_bytes, playback) = (1 << 30, Playback::new(0.0, 0.0));
    assert_eq!(Fetching::default().admissible(buffer_bytes, 2e8), Lookahead::within(buffer_bytes, 2e8));

    let immediate = Fetching { ahead: Ahead::Immediate(4), ..Fetching::default() };
    let lookahead = immediate.lookahead(buffer_bytes, 1e6).shortened();
    assert_eq!(lookahead.next_rounds(&playback, Some(3), 0.1, 0.0, 0), 0..5);
    assert!(lookahead.next_rounds(&playback, Some(3), 0.9, 5.0, 5).is_empty());
    assert_eq!(lookahead.next_rounds(&playback, Some(3), 1.1, 5.0, 5), 5..6);
    assert_eq!((immediate.hold_s(), Fetching { ahead: Ahead::Delay(4), ..immediate }.hold_s()), (0.0, 4.0));
    assert_eq!(immediate.admissible(buffer_bytes, 3e8), None);

    let nominal = Fetching { read_size: ReadSize::Nom, ..Fetching::default() };
    assert_eq!(nominal.lookahead(buffer_bytes, 1e6).window_rounds, 1);
    let discounted = Fetching { buffer_discount: 0.5, ..Fetching::default() };
    assert_eq!(discounted.admissible(buffer_bytes, 2e8), Lookahead::within(buffer_bytes / 2, 2e8));
    assert_eq!(discounted.lookahead(buffer_bytes, 2e8), Fetching::default().lookahead(buffer_bytes, 2e8));
}

#[test]
fn spare_look_ahead_admits_more_varying_streams_but_no_more_than_steady_ones() {
    let (model, ample) = (DiskModel::hdd_7200(), Lookahead::within(u64::MAX, 1.0).unwrap().terms(0.12));
    let (none, endless) = (Terms { overrun: 0.0, ..ample }, Terms { overrun: 100.0, ..ample });
    let [steady, varying] = [0.0, 2e6].map(|deviation| Demand::with_scenes(3e6, deviation, 10.0));
    assert_eq!(Lookahead::LEAST.terms(0.12).overrun, 0.0);
    assert!(n_max(&model, &varying, &ample) > n_max(&model, &varying, &none));
    assert_eq!(n_max(&model, &varying, &endless), n_max(&model, &steady, &none));
    assert_eq!(n_max(&model, &steady, &ample), n_max(&model, &steady, &none));
}
