//! `tactfs model`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use tactfs_qos::admission::{self, Demand, Terms, USUAL_VARIATION};
use tactfs_qos::response::{self, Load, Response};

use crate::output::{human, json, table};
use crate::{disk_profile, parse};

const GLITCH_EXAMPLE: &str = "Example:
  tactfs model glitch --disk nerjes --fragment-mean 600kB --fragment-sd 200kB --rounds 20min --glitches 12 --risk 1%";
const RESPONSE_EXAMPLE: &str = "Example:
  tactfs model response --disk nerjes --streams 5 --limit 15 --rate 10 --fragment-mean 600kB --request-mean 200kB";
const AFTER_HELP: &str = "\
These are the models of Nerjes, Muth and Weikum: one disk, and one fragment for each stream in every round of 1 s.
A mount reads further ahead and carries more; `tactfs plan` answers for that.

Example:
  tactfs model glitch --disk hdd-7200 --fragment-mean 3MB";

/// Work out one disk's stream limit or response time by formula.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// How many streams a disk carries at a given risk of late fragments
    #[command(after_help = GLITCH_EXAMPLE, allow_negative_numbers = true)]
    Glitch(GlitchArguments),
    /// How long small requests take beside a number of streams
    #[command(after_help = RESPONSE_EXAMPLE, allow_negative_numbers = true)]
    Response(ResponseArguments),
}

#[derive(clap::Args)]
struct Common {
    #[arg(long, value_name = "DISK", default_value = disk_profile::DEFAULT, help = disk_profile::HELP)]
    disk: PathBuf,
    /// The mean size of one second of a stream
    #[arg(long, value_name = "SIZE", value_parser = parse::read_bytes)]
    fragment_mean: f64,
    /// Its standard deviation [default: 30% of the mean]
    #[arg(long, value_name = "SIZE", value_parser = parse::deviation_bytes)]
    fragment_sd: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
struct GlitchArguments {
    #[command(flatten)]
    common: Common,
    /// How long a stream plays, in rounds or as a time
    #[arg(long, value_name = "N", default_value = "1200", value_parser = parse::rounds)]
    rounds: u32,
    /// So many late fragments in that time are too many
    #[arg(long, value_name = "N", default_value = "12", value_parser = parse::count(1..=1_000_000))]
    glitches: usize,
    /// The chance of too many that is accepted
    #[arg(long, value_name = "CHANCE", default_value = "1%", value_parser = parse::risk)]
    risk: f64,
}

#[derive(clap::Args)]
struct ResponseArguments {
    #[command(flatten)]
    common: Common,
    /// Streams on the disk
    #[arg(long, value_name = "N", value_parser = parse::count(0..=response::MOST_STREAMS))]
    streams: usize,
    /// The most small requests that a round serves
    #[arg(long, value_name = "N", value_parser = parse::count(1..=response::MOST_REQUESTS_PER_ROUND))]
    limit: usize,
    /// Small requests per second
    #[arg(long, value_name = "N", value_parser = parse::per_second)]
    rate: f64,
    /// Their mean size
    #[arg(long, value_name = "SIZE", value_parser = parse::read_bytes)]
    request_mean: f64,
    /// Its standard deviation [default: 30% of the mean]
    #[arg(long, value_name = "SIZE", value_parser = parse::deviation_bytes)]
    request_sd: Option<f64>,
    /// Places in the queue; a request that finds none is turned away [default: 3 times the limit]
    #[arg(long, value_name = "N", value_parser = parse::count(1..=response::MOST_QUEUE_PLACES))]
    queue: Option<usize>,
    /// Bound the chance that a response takes this long or longer
    #[arg(long, value_name = "TIME", default_value = "1.8s", value_parser = parse::seconds)]
    threshold: f64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    match &arguments.question {
        Question::Glitch(arguments) => glitch(arguments),
        Question::Response(arguments) => respond(arguments),
    }
}

/// The standard deviation of the sizes that `--{name}-mean` and `--{name}-sd` describe.
pub fn deviation_bytes(name: &str, mean_bytes: f64, given_bytes: Option<f64>) -> Result<f64> {
    let deviation_bytes = given_bytes.unwrap_or(USUAL_VARIATION * mean_bytes);
    ensure!(
        deviation_bytes <= 10.0 * mean_bytes,
        "--{name}-sd {deviation_bytes} is over ten times --{name}-mean {mean_bytes}; both are in bytes"
    );
    Ok(deviation_bytes)
}

impl Common {
    fn demand(&self) -> Result<Demand> {
        Ok(Demand::independent(self.fragment_mean, deviation_bytes("fragment", self.fragment_mean, self.fragment_sd)?))
    }
}

#[derive(Serialize)]
struct GlitchReport {
    max_streams: usize,
    /// For the counts around the limit.
    bounds: Vec<Bounds>,
}

#[derive(Serialize)]
struct Bounds {
    streams: usize,
    late_round: f64,
    late_fragment: f64,
    risk: f64,
}

fn glitch(arguments: &GlitchArguments) -> Result<()> {
    let &GlitchArguments { ref common, rounds, glitches, risk } = arguments;
    ensure!(
        glitches <= rounds as usize,
        "a stream cannot have {glitches} glitches in {rounds} rounds; lower --glitches"
    );
    let (model, demand) = (disk_profile::load_slowest(&common.disk)?, common.demand()?);
    let terms = Terms { lifetime_rounds: rounds, glitches: glitches as u32, risk, ..Terms::default() };
    let max_streams = admission::n_max(&model, &demand, &terms);
    ensure!(
        max_streams > 0,
        "the goal is impossible even for one stream, whose mean fragment takes this disk {} of each 1 s round; lower \
         --fragment-mean or --fragment-sd, or allow more --glitches or --risk",
        human::time(disk_profile::random_read_s(&model, common.fragment_mean))
    );
    ensure!(
        max_streams < admission::MOST_STREAMS,
        "this disk carries {max_streams} such streams or more, which is as far as the model counts; is --fragment-mean \
         in bytes?"
    );
    let bounds_for = |streams: usize| {
        let late_fragment = admission::b_glitch(&model, &demand, streams);
        let late_round = admission::b_late(&model, &demand, streams);
        Bounds { streams, late_round, late_fragment, risk: admission::p_error(late_fragment, &terms) }
    };
    let bounds = (max_streams.max(2) - 1..=max_streams + 1).map(bounds_for).collect();
    let (report, out) = (GlitchReport { max_streams, bounds }, &mut io::stdout().lock());
    if common.json {
        return Ok(json::write(out, &report)?);
    }
    let (lifetime, risk) = (human::time(rounds.into()), human::percent(risk));
    writeln!(
        out,
        "Most streams: {max_streams}, for a risk of {risk} of {glitches} or more late fragments in {lifetime}.\n"
    )?;
    let row = |bounds: &Bounds| {
        let [round, fragment, risk] = [bounds.late_round, bounds.late_fragment, bounds.risk].map(human::rounded);
        [bounds.streams.to_string(), round, fragment, risk]
    };
    let header = ["STREAMS", "LATE ROUND", "LATE FRAGMENT", "RISK"];
    Ok(table::write(out, header, report.bounds.iter().map(row).collect())?)
}

#[derive(Serialize)]
struct ResponseReport {
    mean_s: f64,
    second_moment_s2: f64,
    p99_bound_s: f64,
    threshold_s: f64,
    tail_bound: f64,
    blocking: f64,
    overrun_bound: f64,
    utilisation: f64,
}

fn respond(arguments: &ResponseArguments) -> Result<()> {
    let model = disk_profile::load_slowest(&arguments.common.disk)?;
    let load = Load {
        streams: arguments.streams,
        fragment: arguments.common.demand()?,
        requests_per_s: arguments.rate,
        request_mean_bytes: arguments.request_mean,
        request_deviation_bytes: deviation_bytes("request", arguments.request_mean, arguments.request_sd)?,
        requests_per_round: arguments.limit,
        queue_places: arguments.queue.unwrap_or(3 * arguments.limit),
    };
    let response = Response::new(&model, &load)?;
    let report = ResponseReport {
        mean_s: response.mean_s(),
        second_moment_s2: response.second_moment_s2(),
        p99_bound_s: response.quantile_bound_s(0.01),
        threshold_s: arguments.threshold,
        tail_bound: response.tail_bound(arguments.threshold),
        blocking: response.blocking(),
        overrun_bound: response.overrun_bound(),
        utilisation: response.utilisation(),
    };
    if report.blocking > 1e-3 {
        let part = human::percent(report.blocking);
        eprintln!("tactfs: {part} of requests find the queue full, so the times are too low; raise --queue or --limit");
    }
    if report.overrun_bound > 0.5 {
        eprintln!("tactfs: many sweeps may outlast their round, so the times may be too low; check with `tactfs sim`");
    }
    let out = &mut io::stdout().lock();
    if arguments.common.json {
        return Ok(json::write(out, &report)?);
    }
    let chance = |chance| human::chance(chance, 1e-6);
    let deviation_s = (report.second_moment_s2 - report.mean_s.powi(2)).max(0.0).sqrt();
    let rows = vec![
        ["Standard deviation".into(), human::time(deviation_s)],
        ["99% take at most".into(), human::time(report.p99_bound_s)],
        [format!("{} or longer, at most", human::time(report.threshold_s)), chance(report.tail_bound)],
        ["Turned away".into(), chance(report.blocking)],
        ["Sweeps over 1 s, at most".into(), chance(report.overrun_bound)],
        ["Disk busy".into(), human::percent(report.utilisation)],
    ];
    Ok(table::write(out, ["Mean response", &human::time(report.mean_s)], rows)?)
}
