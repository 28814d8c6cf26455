//! The set-ups behind docs/scheduling.md. The tests run shorter versions of the same.

use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::fetching::Ahead;
use tactfs_qos::policy::{Kind, Policy};
use tactfs_qos::read_size::ReadSize;
use tactfs_sim::{Arrivals, Error, Media, Scenario, SmallLoad, admitted_streams};

const MBIT: f64 = 125_000.0;
pub const TRACK_BYTES: f64 = 43_008.0;
pub const CD_BYTES_PER_S: f64 = 153_600.0;

pub fn policy(text: &str) -> Policy {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn small(per_s: f64) -> SmallLoad {
    SmallLoad::poisson(per_s, 50_000.0, 25_000.0)
}

fn scenes(mean_bytes: f64, variation: f64, scene_s: f64) -> Media {
    Media::Modelled { mean_bytes, sd_bytes: variation * mean_bytes, scene_s }
}

/// One disk of Nerjes et al.
pub fn old_disk(kind: Kind, streams: usize, per_s: f64) -> Scenario {
    let plain = Scenario::new(vec![DiskModel::paper_single_zone()], streams, Media::independent(800_000.0, 200_000.0));
    Scenario { policy: kind.into(), small: small(per_s), ..plain }
}

pub fn modern_disk(kind: Kind, streams: usize, per_s: f64) -> Scenario {
    let plain = Scenario::new(vec![DiskModel::hdd_7200()], streams, scenes(25.0 * MBIT, 0.3, 1.0));
    Scenario { policy: kind.into(), small: small(per_s), ..plain }
}

pub fn nerjes(kind: Kind, streams: usize, arrivals: Arrivals, mean_bytes: f64, rounds: u64) -> Scenario {
    let small = SmallLoad { arrivals, mean_bytes, sd_bytes: mean_bytes / 2.0 };
    Scenario { small, rounds, ..old_disk(kind, streams, 0.0) }
}

/// Streams of 150 KiB/s read `tracks` at a time, beside requests for one track every 200 ms.
pub fn reddy(kind: Kind, tracks: u32, defer: u32, streams: usize) -> Scenario {
    let round_s = f64::from(tracks) * TRACK_BYTES / CD_BYTES_PER_S;
    Scenario {
        policy: policy(&format!("{}:round={round_s}:defer={defer}", kind.name())),
        small: SmallLoad::poisson(5.0, TRACK_BYTES, 0.0),
        title_s: 1_000_000,
        ..Scenario::new(vec![DiskModel::reddy()], streams, Media::independent(CD_BYTES_PER_S, 0.0))
    }
}

/// Clips of 53 s at the paper's five rates, in slices of half a second. It does not say how their sizes vary.
pub fn pang(disks: usize, ahead: Ahead, streams: usize) -> Scenario {
    let media: Vec<Media> = [45e3, 181e3, 116e3, 110e3, 298e3].map(|rate| scenes(rate, 0.3, 2.0)).into();
    let plain = Scenario::new(vec![DiskModel::pang(); disks], streams, media[0].clone());
    Scenario {
        policy: policy("mixed-scan:round=0.5"),
        ahead: Some(ahead),
        stripe: Some(5),
        media,
        title_s: 53,
        ..plain
    }
}

/// As many streams as 8 MiB admit, and a queue of small requests that is always full. The paper gives no bit rate.
pub fn to_hamidzadeh(read_size: ReadSize, buffer_discount: f64, rounds: u64) -> Result<Scenario, Error> {
    let scenario = Scenario {
        policy: Kind::Cscan.into(),
        read_size: Some(read_size),
        buffer_discount,
        small: SmallLoad { arrivals: Arrivals::Saturated { outstanding: 256 }, mean_bytes: 262_144.0, sd_bytes: 1e5 },
        memory_bytes: 8 << 20,
        title_s: 300,
        rounds,
        ..Scenario::new(vec![DiskModel::to_hamidzadeh()], 0, Media::independent(1.5 * MBIT, 0.0))
    };
    Ok(Scenario { streams: admitted_streams(&scenario)?, ..scenario })
}

/// Unlike streams with scenes on unlike disks. Small requests take about the share that admission keeps for them.
pub fn unlike_modern() -> Scenario {
    let media = vec![scenes(8.0 * MBIT, 0.4, 10.0), scenes(25.0 * MBIT, 0.3, 5.0), scenes(48.0 * MBIT, 0.3, 20.0)];
    let plain = Scenario::new(vec![DiskModel::hdd_7200(), DiskModel::hdd_5400()], 0, media[0].clone());
    Scenario { media, small: small(5.0), ..plain }
}

pub fn unlike_old() -> Scenario {
    let media = vec![scenes(150e3, 0.4, 10.0), scenes(400e3, 0.3, 5.0), scenes(800e3, 0.3, 20.0)];
    let disks = vec![DiskModel::paper_single_zone(), DiskModel::paper_zoned(), DiskModel::pang()];
    Scenario { small: small(5.0), media: media.clone(), ..Scenario::new(disks, 0, media[0].clone()) }
}

/// What was measured on a mount: two disks, three quarters full, 20 small reads a second, and viewers who arrive within
/// 8 s and watch for about half a minute.
pub fn measured_mount(seed: u64) -> Scenario {
    let disk = DiskModel::hdd_7200();
    let disks = vec![disk.confined_to(0..disk.size_bytes() / 4 * 3); 2];
    Scenario { disks, rounds: 32, seed, ..modern_disk(Kind::Tact, 0, 10.0) }
}

/// The most streams that all played cleanly there.
pub const MEASURED_STREAMS: usize = 96;
