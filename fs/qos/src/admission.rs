//! Whether disks can carry a set of streams. docs/admission.md gives the test and its assumptions.
//!
//! This is the glitch model of Nerjes, Muth and Weikum, *A Performance Model of Mixed-Workload Multimedia Information
//! Servers*, section 3, extended to unlike streams, several disks and windows of several rounds. Equation numbers are
//! that paper's. [`b_late`], [`b_glitch`] and [`n_max`] are the same code run on one round, one disk and like streams.

mod demand;
mod scan_edf;
mod terms;
mod transfer;
mod window;

pub use demand::Demand;
pub use scan_edf::{Deadline, scan_edf_streams};
pub use terms::{MAX_WINDOW_ROUNDS, Terms, p_error};
pub use window::{Disk, Stream};

pub(crate) use demand::Gamma;
pub(crate) use terms::ROUND_S;
pub(crate) use transfer::{Transfer, log_transform_of_uniform};

use crate::disk_model::DiskModel;
use window::Window;

/// The rate of a stream where none is given.
#[doc(hidden)]
pub const USUAL_BITS_PER_S: f64 = 25e6;
/// The standard deviation of sizes where none is given, as a part of their mean.
#[doc(hidden)]
pub const USUAL_VARIATION: f64 = 0.3;
/// Where [`n_max`] stops counting, which bounds its time.
pub const MOST_STREAMS: usize = 10_000;

/// Whether every disk keeps the terms with all of these streams. A stream with no disk to come from is refused.
pub fn admits(disks: &[Disk], streams: &[Stream], terms: &Terms) -> bool {
    let limit = terms.glitch_limit();
    let fit =
        |streams: &[Stream], terms: &Terms| windows(disks, streams, terms).all(|mut window| window.keeps_within(limit));
    // A scene ends, but a stream stays in its zone for longer than any look-ahead lasts.
    let fit_without_scenes = || {
        let means = Vec::from_iter(streams.iter().map(|stream| Demand::constant(stream.demand.mean_bytes_per_round())));
        let steady = Vec::from_iter(streams.iter().zip(&means).map(|(&stream, demand)| Stream { demand, ..stream }));
        fit(&steady, &Terms { overrun: 0.0, ..*terms })
    };
    all_have_a_disk(disks, streams) && fit(streams, terms) && (terms.overrun <= 0.0 || fit_without_scenes())
}

/// A bound on the chance that a given fragment of any stream is late: equation 6 for the worst of the disks.
pub fn glitch_bound(disks: &[Disk], streams: &[Stream], terms: &Terms) -> f64 {
    if !all_have_a_disk(disks, streams) {
        return 1.0;
    }
    windows(disks, streams, terms).map(|mut window| window.glitch_bound()).fold(0.0, f64::max)
}

/// Each disk's window, but for those that are sure to be the same as the one before.
fn windows<'a>(disks: &'a [Disk], streams: &'a [Stream], terms: &'a Terms) -> impl Iterator<Item = Window<'a>> {
    let all_striped = streams.iter().all(|stream| stream.only_disk.is_none());
    let is_same = |left: Disk, right: Disk| std::ptr::eq(left.model, right.model) && left.slowdown == right.slowdown;
    (0..disks.len())
        .filter(move |&index| !(all_striped && index > 0 && is_same(disks[index - 1], disks[index])))
        .map(|index| Window::new(disks, index, streams, terms))
}

fn all_have_a_disk(disks: &[Disk], streams: &[Stream]) -> bool {
    streams.iter().all(|stream| stream.only_disk.unwrap_or(0) < disks.len())
}

/// Equation 5: a bound on the chance that one fragment for each of `count` like streams takes more than a round.
pub fn b_late(model: &DiskModel, demand: &Demand, count: usize) -> f64 {
    let disks = [Disk { model, slowdown: 1.0 }];
    Window::new(&disks, 0, &like_streams(demand, count), &Terms::default()).late_bound(count)
}

/// Equation 6: a bound on the chance that a given one of `count` like streams has a glitch in a given round.
pub fn b_glitch(model: &DiskModel, demand: &Demand, count: usize) -> f64 {
    glitch_bound(&[Disk { model, slowdown: 1.0 }], &like_streams(demand, count), &Terms::default())
}

/// Equation 8: how many like streams one disk admits, up to [`MOST_STREAMS`].
pub fn n_max(model: &DiskModel, demand: &Demand, terms: &Terms) -> usize {
    most_that_fit(MOST_STREAMS, |count| admits(&[Disk { model, slowdown: 1.0 }], &like_streams(demand, count), terms))
}

/// The largest count up to `most` that `fits`, given that all smaller ones do too.
#[doc(hidden)]
pub fn most_that_fit(most: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut admitted, mut refused) = (0, 1);
    while refused <= most && fits(refused) {
        (admitted, refused) = (refused, refused * 2);
    }
    refused = refused.min(most + 1);
    while refused - admitted > 1 {
        let middle = admitted.midpoint(refused);
        if fits(middle) { admitted = middle } else { refused = middle }
    }
    admitted
}

fn like_streams(demand: &Demand, count: usize) -> Vec<Stream<'_>> {
    vec![Stream { demand, only_disk: None }; count]
}
