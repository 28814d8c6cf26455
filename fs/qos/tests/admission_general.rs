//! Admission of unlike streams on several disks: its properties, and its bound against simulated sweeps.

use rand::prelude::*;
use rand_distr::Gamma;
use tactfs_qos::admission::{Demand, Disk, MAX_WINDOW_ROUNDS, Stream, Terms, admits, glitch_bound};
use tactfs_qos::disk_model::DiskModel;

const ROTATION_S: f64 = 60.0 / 7200.0;
/// 25 Mbit/s.
const FILM_BYTES_PER_S: f64 = 3.125e6;

/// 7200 rpm, 250 to 120 MB/s, seeks of 0.8 to 15 ms.
fn spinning_disk() -> DiskModel {
    let seek_s = (0..16).map(|point| f64::from(point) / 15.0).map(|root| 0.8e-3 + 14.2e-3 * root * (2.0 + root) / 3.0);
    let rates = (0..16).map(|zone| 250e6 - 130e6 * (f64::from(zone) + 0.5) / 16.0);
    DiskModel::measured(1 << 40, ROTATION_S, 0.1e-3, &seek_s.collect::<Vec<_>>(), &rates.collect::<Vec<_>>())
}

fn like_disks(model: &DiskModel, count: usize) -> Vec<Disk<'_>> {
    vec![Disk { model, slowdown: 1.0 }; count]
}

fn window(window_rounds: usize) -> Terms {
    Terms { window_rounds, ..Terms::default() }
}

fn striped(demand: &Demand, count: usize) -> Vec<Stream<'_>> {
    vec![Stream { demand, only_disk: None }; count]
}

/// Fragment sizes that vary by 30% and hold for a scene.
fn film(random: &mut StdRng, mean_bytes: f64, scene_rounds: usize) -> Vec<u64> {
    let sizes = Gamma::new(1.0 / 0.09, mean_bytes * 0.09).expect("a positive mean");
    (0..2000 / scene_rounds).flat_map(|_| vec![random.sample(sizes) as u64; scene_rounds]).collect()
}

fn library(random: &mut StdRng, count: usize) -> Vec<Vec<u64>> {
    let title = |_| {
        let (mean_bytes, scene_rounds) = (10f64.powf(random.random_range(5.0..7.0)), random.random_range(1..12));
        film(random, mean_bytes, scene_rounds)
    };
    (0..count).map(title).collect()
}

/// Every fifth stream lies on one disk.
fn mixed(demands: &[Demand], disk_count: usize) -> Vec<Stream<'_>> {
    let only_disk = |index: usize| index.is_multiple_of(5).then_some(index / 5 % disk_count);
    demands.iter().enumerate().map(|(index, demand)| Stream { demand, only_disk: only_disk(index) }).collect()
}

fn admitted(disks: &[Disk], streams: &[Stream], terms: &Terms) -> usize {
    (1..=streams.len()).collect::<Vec<_>>().partition_point(|&count| admits(disks, &streams[..count], terms))
}

/// The share of the first disk's fragments that one sweep per window, from the outer edge, fetches late.
fn simulate(model: &DiskModel, disk_count: usize, films: &[Vec<u64>], streams: &[Stream], rounds: usize) -> f64 {
    let mut random = StdRng::seed_from_u64(3);
    let (mut late, mut all) = (0, 0);
    for _ in 0..4000 {
        let mut visits = Vec::new();
        for (sizes, stream) in films.iter().zip(streams).filter(|(_, stream)| stream.only_disk.unwrap_or(0) == 0) {
            let stride = if stream.only_disk.is_some() { 1 } else { disk_count };
            let start = random.random_range(0..sizes.len());
            let here = (random.random_range(0..stride)..rounds).step_by(stride);
            let bytes: u64 = here.clone().map(|round| sizes[(start + round) % sizes.len()]).sum();
            if bytes > 0 {
                visits.push((random.random_range(0..model.size_bytes()), bytes, here.len()));
            }
        }
        visits.sort_unstable();
        let (mut arm, mut now_s) = (0, 0.0);
        for (offset, bytes, fragments) in visits {
            now_s += model.position_s(arm, offset) + random.random_range(-0.5..0.5) * ROTATION_S;
            now_s += model.transfer_s(offset, bytes);
            arm = offset + bytes;
            all += fragments;
            late += if now_s > rounds as f64 { fragments } else { 0 };
        }
    }
    late as f64 / all as f64
}

#[test]
fn the_bound_holds_in_simulation_and_wastes_little() {
    let model = spinning_disk();
    let films = library(&mut StdRng::seed_from_u64(1), 400);
    let demands: Vec<_> = films.iter().map(|sizes| Demand::from_fragments(sizes)).collect();
    for (disk_count, rounds) in [(1, 1), (2, 1), (2, 4), (2, 5), (3, 2), (2, 8)] {
        let (disks, terms) = (like_disks(&model, disk_count), window(rounds));
        let streams = mixed(&demands, disk_count);
        let most = admitted(&disks, &streams, &terms);
        let late = [100, 110, 120, 150].map(|percent| {
            let streams = &streams[..most * percent / 100];
            let late = simulate(&model, disk_count, &films, streams, rounds);
            assert!(late <= glitch_bound(&disks, streams, &terms), "{disk_count} disks, {rounds} rounds: {late}");
            late
        });
        assert!(late[0] < 1e-3 && late[3] > 0.01, "{disk_count} disks, {rounds} rounds, {most} streams: {late:?}");
    }
}

#[test]
fn one_more_stream_never_helps() {
    let model = spinning_disk();
    let mut random = StdRng::seed_from_u64(2);
    for (disk_count, rounds) in [(1, 1), (1, 3), (2, 1), (2, 4), (3, 2), (3, 8)] {
        let demands: Vec<_> = library(&mut random, 300).iter().map(|sizes| Demand::from_fragments(sizes)).collect();
        let (disks, terms) = (like_disks(&model, disk_count), window(rounds));
        let streams = mixed(&demands, disk_count);
        let most = admitted(&disks, &streams, &terms);
        assert!((10..300).contains(&most));
        assert!((0..=300).all(|count| admits(&disks, &streams[..count], &terms) == (count <= most)));
        assert!((most / 2..most + 10).map(|count| glitch_bound(&disks, &streams[..count], &terms)).is_sorted());
    }
}

#[test]
fn each_harder_condition_admits_fewer() {
    let model = spinning_disk();
    let (disks, terms) = (like_disks(&model, 2), window(8));
    let demand = Demand::independent(FILM_BYTES_PER_S, 0.3 * FILM_BYTES_PER_S);
    let streams = striped(&demand, 200);
    let most = admitted(&disks, &streams, &terms);

    assert!(admitted(&disks, &streams, &window(2)) < most);
    assert!(admitted(&disks, &streams, &Terms { interactive_share: 0.1, ..terms }) < most);
    assert!(admitted(&disks, &streams, &Terms { risk: 1e-6, ..terms }) < most);
    assert!(admitted(&disks[..1], &streams, &terms) < most);
    assert!(admitted(&[disks[0], Disk { slowdown: 1.2, ..disks[1] }], &streams, &terms) < most);
    assert!(admitted(&disks, &vec![Stream { demand: &demand, only_disk: Some(1) }; 200], &terms) < most);
    let long_scenes = Demand::from_fragments(&film(&mut StdRng::seed_from_u64(4), FILM_BYTES_PER_S, 10));
    let like_mean = Demand::independent(long_scenes.mean_bytes_per_round(), 0.3 * FILM_BYTES_PER_S);
    let bound = |demand| glitch_bound(&disks, &striped(demand, most), &terms);
    assert!(bound(&long_scenes) > 2.0 * bound(&like_mean));
}

#[test]
fn a_disk_without_seeks_fills_up_and_no_further() {
    let model = DiskModel::measured(1 << 40, 0.0, 0.0, &[0.0; 16], &[500e6; 16]);
    let (disks, light, heavy) = (like_disks(&model, 1), Demand::constant(1e5), Demand::constant(501e6));
    assert!(admits(&disks, &striped(&light, 4990), &window(4)));
    assert!(!admits(&disks, &striped(&light, 5001), &window(4)));

    let idle = Demand::constant(0.0);
    assert!(!admits(&disks, &[striped(&idle, 5000), striped(&heavy, 1)].concat(), &window(4)));
}

#[test]
fn a_stream_needs_a_disk() {
    let (model, demand) = (spinning_disk(), Demand::constant(1.0));
    assert!(admits(&[], &[], &window(1)));
    assert!(!admits(&[], &striped(&demand, 1), &window(1)));
    assert!(!admits(&like_disks(&model, 2), &[Stream { demand: &demand, only_disk: Some(2) }], &window(1)));
}

#[test]
fn senseless_input_still_gives_a_probability() {
    let odd = [f64::NAN, f64::INFINITY, f64::MAX, f64::MIN_POSITIVE, -1.0, 0.0, 1e-3, 0.5, 1.0, 1e8];
    let mut random = StdRng::seed_from_u64(5);
    for round in 0..3000 {
        let mut any = || odd[random.random_range(0..odd.len())];
        let model = DiskModel::measured(any() as u64, any(), any(), &[any(), any()], &[any(), any()]);
        let demands = [Demand::independent(any(), any()), Demand::from_fragments(&[any() as u64, any() as u64])];
        let terms = Terms {
            overrun: 0.0,
            window_rounds: round % (MAX_WINDOW_ROUNDS + 3),
            interactive_share: any(),
            lifetime_rounds: any() as u32,
            glitches: any() as u32,
            risk: any(),
        };
        let disks = vec![Disk { model: &model, slowdown: any() }; 1 + round % 3];
        let streams = mixed(&demands, disks.len());
        admits(&disks, &streams, &terms);
        assert!((0.0..=1.0).contains(&glitch_bound(&disks, &streams, &terms)));
    }
}

/// Prints the figures of docs/admission.md.
#[test]
#[ignore = "a measurement"]
#[expect(clippy::disallowed_macros, clippy::disallowed_types)]
fn figures() {
    let model = spinning_disk();
    let disks = like_disks(&model, 2);
    let mut random = StdRng::seed_from_u64(6);
    let mut titles = |count, mean_bytes, scene_rounds| -> Vec<_> {
        (0..count).map(|_| Demand::from_fragments(&film(&mut random, mean_bytes, scene_rounds))).collect()
    };
    fn all_striped(demands: &[Demand]) -> Vec<Stream<'_>> {
        demands.iter().map(|demand| Stream { demand, only_disk: None }).collect()
    }

    for scene_rounds in [1, 10] {
        let demands = titles(150, FILM_BYTES_PER_S, scene_rounds);
        for interactive_share in [0.0, 0.1] {
            let most =
                |rounds| admitted(&disks, &all_striped(&demands), &Terms { interactive_share, ..window(rounds) });
            println!("scenes of {scene_rounds} s, share {interactive_share}: {:?}", [1, 2, 4, 6, 8].map(most));
        }
    }
    for (count, mean_bytes) in [(130, 2.2e6), (130, 1.8e6), (3000, 16e3)] {
        let demands = titles(count, mean_bytes, 10);
        let streams = all_striped(&demands);
        for terms in [window(5), window(8)] {
            let most = admitted(&disks, &streams, &terms);
            let time = |count: usize| {
                let once = |_| {
                    let start = std::time::Instant::now();
                    std::hint::black_box(admits(&disks, &streams[..count], &terms));
                    start.elapsed()
                };
                (count, (0..20).map(once).min().unwrap())
            };
            println!("{} rounds: {:?}", terms.window_rounds, [most / 2, most, count.min(most + 1), count].map(time));
        }
    }
}
