//! Prints the tables of docs/scheduling.md: all of them, or those that are named.

mod reference;
mod setups;

use std::process::ExitCode;
use std::thread;

use reference::{DISKS, POLICIES, TABLES, TOLERANCE};
use tactfs_qos::admission::Terms;
use tactfs_qos::fetching::Ahead;
use tactfs_qos::policy::Kind;
use tactfs_qos::read_size::ReadSize;
use tactfs_qos::replica::Replica;
use tactfs_sim::{Arrivals, Error, Scenario, admitted_streams, most_streams, run};

type Experiment = fn() -> Result<(), Error>;

const EXPERIMENTS: [(&str, Experiment); 7] = [
    ("policies", policies),
    ("mount", mount),
    ("nerjes", nerjes),
    ("reddy", reddy),
    ("pang", pang),
    ("to", to_hamidzadeh),
    ("admission", admission),
];

fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = names.iter().find(|name| EXPERIMENTS.iter().all(|(known, _)| known != name)) {
        eprintln!("there is no experiment {unknown:?}; use {}", EXPERIMENTS.map(|(name, _)| name).join(", "));
        return ExitCode::FAILURE;
    }
    for (name, experiment) in
        EXPERIMENTS.iter().filter(|(name, _)| names.is_empty() || names.contains(&name.to_string()))
    {
        println!("\n{name}");
        if let Err(error) = experiment() {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn row(label: impl std::fmt::Display, cells: impl IntoIterator<Item = Result<String, Error>>) -> Result<(), Error> {
    println!("| {label} | {} |", cells.into_iter().collect::<Result<Vec<_>, _>>()?.join(" | "));
    Ok(())
}

fn most(scenario: Scenario, glitch_rate: f64) -> Result<String, Error> {
    Ok(most_streams(&scenario, glitch_rate)?.to_string())
}

fn mean_ms(scenario: Scenario) -> Result<f64, Error> {
    Ok(run(&scenario)?.mean_s.unwrap_or(0.0) * 1e3)
}

fn policies() -> Result<(), Error> {
    let latency = |scenario| match run(&scenario) {
        Err(Error::Unstable { .. }) => Ok("unstable".into()),
        outcome => outcome.map(|outcome| {
            let [mean_ms, p99_ms] = [outcome.mean_s, outcome.p99_s].map(|seconds| seconds.unwrap_or(0.0) * 1e3);
            format!("{mean_ms:.0} / {p99_ms:.0}")
        }),
    };
    for ahead in [None, Some(Ahead::Adaptive)] {
        println!(
            "look-ahead {ahead:?}: old disk's streams, mean / p99 ms at 7; modern disk's streams, mean / p99 ms at 28"
        );
        for kind in Kind::ALL {
            let old = Scenario { ahead, rounds: 5000, ..setups::old_disk(kind, 7, 4.0) };
            let modern = Scenario { ahead, rounds: 1200, ..setups::modern_disk(kind, 28, 10.0) };
            row(kind.name(), [most(old.clone(), 1e-3), latency(old), most(modern.clone(), 1e-3), latency(modern)])?;
        }
    }
    Ok(())
}

fn mount() -> Result<(), Error> {
    println!("measured {}, admitted {}", setups::MEASURED_STREAMS, admitted_streams(&setups::measured_mount(1))?);
    row("simulated, by seed", (1..=10).map(|seed| most(setups::measured_mount(seed), 0.0)))
}

fn nerjes() -> Result<(), Error> {
    let (mut cells, mut misses, mut glitches) = (0, 0, 0);
    let mut judge = |ours: f64, (theirs, interval): (f64, f64), glitched: u64| {
        let is_miss = (ours - theirs).abs() > TOLERANCE * theirs + interval;
        (cells, misses, glitches) = (cells + 1, misses + u32::from(is_miss), glitches + glitched);
        format!("{ours:.1} ({theirs}){}", if is_miss { " MISS" } else { "" })
    };
    for table in &TABLES {
        println!("{} streams, requests of {} bytes: mean ms (reference)", table.streams, table.request_bytes);
        let run =
            |kind, arrivals, rounds| run(&setups::nerjes(kind, table.streams, arrivals, table.request_bytes, rounds));
        for &(rate, means) in table.means {
            let cell = |(kind, mean)| {
                let Some(mean) = mean else { return Ok("saturated".into()) };
                let outcome = run(kind, Arrivals::Poisson { per_s: rate / DISKS }, 20_000)?;
                Ok(judge(outcome.mean_s.unwrap_or(0.0) * 1e3, mean, outcome.glitches))
            };
            row(rate, POLICIES.into_iter().zip(means).map(cell))?;
        }
        let cell = |(kind, per_s)| {
            let outcome = run(kind, Arrivals::Saturated { outstanding: 500 }, 4000)?;
            Ok(judge(outcome.small_per_s * DISKS, (per_s, 0.0), outcome.glitches))
        };
        row("saturation /s", POLICIES.into_iter().zip(table.saturation_per_s).map(cell))?;
    }
    println!("{misses} of {cells} beyond tolerance; {glitches} glitches");
    Ok(())
}

fn reddy() -> Result<(), Error> {
    const LOADS: [(u32, usize); 4] = [(1, 8), (2, 12), (5, 15), (15, 18)];
    let scenario = |kind, tracks, defer, streams| {
        let plain = setups::reddy(kind, tracks, defer, streams);
        Scenario { rounds: (50_000.0 * plain.policy.round_s()) as u64, ..plain }
    };
    println!("streams with no late request at 1, 2, 5 and 15 tracks, plain / deferred; mean ms at {LOADS:?}");
    for kind in [Kind::Edf, Kind::ScanEdf, Kind::Cscan] {
        let both = |tracks| {
            Ok([most(scenario(kind, tracks, 0, 0), 0.0)?, most(scenario(kind, tracks, 1, 0), 0.0)?].join(" / "))
        };
        let mean = |(tracks, streams)| Ok(format!("{:.0}", mean_ms(scenario(kind, tracks, 1, streams))?));
        row(kind.name(), LOADS.map(|(tracks, _)| both(tracks)).into_iter().chain(LOADS.map(mean)))?;
    }
    let alone =
        |(tracks, _)| most(Scenario { small: Default::default(), ..scenario(Kind::ScanEdf, tracks, 1, 0) }, 0.0);
    row("scan-edf, deferred, no small requests", LOADS.map(alone))
}

fn pang() -> Result<(), Error> {
    const GLITCH_RATE: f64 = 1e-3;
    let per_disk = |scenario: Scenario| {
        Ok(format!("{:.1}", most_streams(&scenario, GLITCH_RATE)? as f64 / scenario.disks.len() as f64))
    };
    let aheads = [Ahead::Delay(0), Ahead::Immediate(4), Ahead::Delay(2), Ahead::Delay(4), Ahead::Delay(8)];
    println!("streams on one disk with {aheads:?}");
    for text in ["mixed-scan:round=0.5", "cscan:round=0.5"] {
        row(
            text,
            aheads.map(|ahead| per_disk(Scenario { policy: setups::policy(text), ..setups::pang(1, ahead, 0) })),
        )?;
    }
    println!("streams a disk on 2, 8 and 30 disks, by declustering unit and replica choice");
    let sticky = Some(Replica::Sticky);
    for (stripe, replica) in [(Some(1), None), (Some(5), None), (Some(9), None), (None, None), (Some(5), sticky)] {
        let scenario = |disks| Scenario { stripe, replica, rounds: 1000, ..setups::pang(disks, Ahead::Delay(4), 0) };
        row(format!("{stripe:?} {replica:?}"), [2, 8, 30].map(|disks| per_disk(scenario(disks))))?;
    }
    Ok(())
}

fn to_hamidzadeh() -> Result<(), Error> {
    println!("discount, streams; KiB/s of small requests (glitches) with {:?}", ReadSize::ALL);
    for discount in [0.0, 0.15, 0.3, 0.45, 0.6] {
        let cell = |read_size| {
            let outcome = run(&setups::to_hamidzadeh(read_size, discount, 7200)?)?;
            Ok(format!("{:.0} ({})", outcome.small_bytes_per_s / 1024.0, outcome.glitches))
        };
        let streams = setups::to_hamidzadeh(ReadSize::Nom, discount, 1)?.streams;
        row(format!("{discount} | {streams}"), ReadSize::ALL.map(cell))?;
    }
    Ok(())
}

fn admission() -> Result<(), Error> {
    for (name, scenario) in [("modern", setups::unlike_modern()), ("old", setups::unlike_old())] {
        let admitted = admitted_streams(&scenario)?;
        let mut safe = admitted;
        let broken = |streams| match run(&Scenario { streams, rounds: 24_000, ..scenario.clone() }) {
            Err(error) if error.is_overload() => Ok(1.0),
            outcome => outcome.map(|outcome| outcome.broken_promises),
        };
        while broken(safe + 1)? <= Terms::default().risk {
            safe += 1;
        }
        println!("{name}: {admitted} streams admitted, {safe} safe");
        let (mut glitches, mut fragments, mut worst) = (0, 0, 0f64);
        let start = |seed| {
            let part = Scenario { streams: admitted, rounds: 200_000, seed, ..scenario.clone() };
            thread::spawn(move || run(&part))
        };
        for running in [1, 2, 3, 4, 5].map(start) {
            let outcome = running.join().expect("a simulation does not panic")?;
            (glitches, fragments) = (glitches + outcome.glitches, fragments + outcome.fragments);
            worst = worst.max(outcome.broken_promises);
        }
        println!("a million rounds: {glitches} glitches in {fragments} fragments; at most {worst} of viewings broken");
    }
    Ok(())
}
