//! The scheduler before a device with latency, bandwidth and parallelism, on simulated time.

use std::collections::VecDeque;

use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::{Class, Flow, Operation, PIECE_BYTES, Request};
use tactfs_qos::scheduler::{Poll, Receipt, Scheduler};

struct Cluster {
    scheduler: Scheduler<()>,
    now_s: f64,
    /// When its link has sent all that it has been asked for.
    free_s: f64,
    answers: VecDeque<(f64, Receipt)>,
    offset: u64,
    /// Every so many reads is a stream's.
    stream_every: Option<u64>,
}

impl Cluster {
    fn measured_at(bytes_per_s: f64) -> Self {
        let scheduler = Scheduler::new(DiskModel::measured(1 << 50, 0.0, 1e-5, &[0.0], &[bytes_per_s]).remote());
        Self { scheduler, now_s: 0.0, free_s: 0.0, answers: VecDeque::new(), offset: 0, stream_every: None }
    }

    /// Keeps `wanted` reads outstanding. Returns the bytes per second, and the longest that a read was in the device.
    fn serve(&mut self, seconds: f64, wanted: usize, latency_s: f64, bytes_per_s: f64) -> (f64, f64) {
        let (end_s, mut outstanding, mut bytes, mut longest_s) = (self.now_s + seconds, 0, 0, 0.0_f64);
        while self.now_s < end_s || outstanding > 0 {
            while outstanding < wanted && self.now_s < end_s {
                let class = match self.stream_every {
                    Some(every) if (self.offset / PIECE_BYTES).is_multiple_of(every) => {
                        Class::Continuous { deadline_s: self.now_s + 1.0 }
                    }
                    _ => Class::Bulk(Flow(0)),
                };
                let request = Request { operation: Operation::Read, offset: self.offset, bytes: PIECE_BYTES, class };
                self.scheduler.handle_request(request, ());
                (self.offset, outstanding) = (request.end(), outstanding + 1);
            }
            while let Poll::Serve(transfer) = self.scheduler.poll(self.now_s) {
                self.free_s = self.free_s.max(self.now_s + latency_s) + PIECE_BYTES as f64 / bytes_per_s;
                longest_s = longest_s.max(self.free_s - self.now_s);
                self.answers.push_back((self.free_s, transfer.receipt));
            }
            let (answered_s, receipt) = self.answers.pop_front().expect("the device is never left idle");
            self.scheduler.handle_completion(answered_s, receipt);
            (self.now_s, outstanding) = (answered_s, outstanding - 1);
            bytes += if answered_s < end_s { PIECE_BYTES } else { 0 };
        }
        (bytes as f64 / seconds, longest_s)
    }
}

#[test]
fn its_queue_hides_the_latency_of_a_fast_device_and_stays_short_on_a_slow_one() {
    for (latency_s, bytes_per_s) in [(0.005, 1e9), (0.05, 1e8), (0.002, 1e7)] {
        let (got, longest_s) = Cluster::measured_at(bytes_per_s).serve(10.0, 100, latency_s, bytes_per_s);
        assert!(got > 0.95 * bytes_per_s && longest_s < 0.3, "{got} of {bytes_per_s}, {longest_s} s");
    }
}

#[test]
fn beside_streams_copies_keep_a_fast_device_busy_and_do_not_pile_up_on_a_slow_one() {
    let beside_streams = |latency_s, bytes_per_s| {
        let mut cluster = Cluster { stream_every: Some(10), ..Cluster::measured_at(bytes_per_s) };
        cluster.serve(10.0, 8, latency_s, bytes_per_s);
        cluster.serve(30.0, 20, latency_s, bytes_per_s)
    };
    assert!(beside_streams(0.05, 1e8).0 > 0.95e8);
    // The least depth would take 1.3 s.
    let (got, longest_s) = beside_streams(0.002, 1.6e6);
    assert!(got > 1.5e6 && longest_s < 1.0, "{got} bytes a second, {longest_s} s");
}

#[test]
fn latency_alone_is_not_taken_for_slowness() {
    let mut cluster = Cluster::measured_at(1e8);
    let before = cluster.scheduler.slowdown();
    cluster.serve(30.0, 1, 0.05, 1e8);
    assert_eq!(cluster.scheduler.slowdown(), before);
}

#[test]
fn the_model_follows_a_cluster_that_others_load_and_leave_and_one_that_was_measured_on_holes() {
    for (measured, speeds) in [(1e8, [2.5e7, 1e8, 1.5e8]), (2e9, [1e7, 2e7, 1e7])] {
        let mut cluster = Cluster::measured_at(measured);
        for bytes_per_s in speeds {
            cluster.serve(40.0, 100, 0.005, bytes_per_s);
            let believed = measured / cluster.scheduler.slowdown_to_count_on();
            assert!((0.9..1.1).contains(&(believed / bytes_per_s)), "{believed} for {bytes_per_s}");
        }
    }
}

#[test]
fn while_answers_are_very_slow_a_copy_waits_for_a_streams_read_but_not_for_ever() {
    for (answer_s, waited_s, is_given) in [(0.1, 0.0, true), (1.5, 0.0, false), (1.5, 2.0, true)] {
        let mut scheduler = Cluster::measured_at(1e8).scheduler;
        let mut ask = |now_s, class, answered_s: Option<f64>| {
            scheduler.handle_request(Request { operation: Operation::Read, offset: 0, bytes: PIECE_BYTES, class }, ());
            let Poll::Serve(transfer) = scheduler.poll(now_s) else { return false };
            answered_s.into_iter().zip([transfer.receipt]).for_each(|(at_s, it)| scheduler.handle_completion(at_s, it));
            true
        };
        assert!(ask(0.0, Class::Bulk(Flow(0)), Some(answer_s)));
        assert!(ask(answer_s, Class::Continuous { deadline_s: 10.0 }, None));
        assert_eq!(ask(answer_s + waited_s, Class::Bulk(Flow(0)), None), is_given, "{answer_s} {waited_s}");
    }
}
