//! `tactfs metrics`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use rustix::process::Signal;
use tactfs_tests::command::{Run, command, shell, tactfs};
use tactfs_tests::patience::{self, eventually};
use tactfs_tests::pool::Pool;

use super::background::Background;
use super::viewer;

struct Exporter {
    address: String,
    _process: Background,
}

impl Exporter {
    fn start(pool: &Pool) -> Self {
        let mut process = Background::start(tactfs("metrics").arg(&pool.root).arg("--listen=0").stderr(Stdio::piped()));
        let greeting = BufReader::new(process.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        Self { address: greeting.split('/').nth(2).expect(&greeting).into(), _process: process }
    }

    /// The headers and the body.
    fn scrape(&self) -> (String, String) {
        let url = format!("http://{}/metrics", self.address);
        let response = command("curl").args(["-qsSfi", "--noproxy", "*", &url]).succeeds();
        response.split_once("\r\n\r\n").map(|(head, body)| (head.into(), body.into())).unwrap()
    }

    fn await_up(&self, expected: f64) {
        eventually(&format!("tactfs_up is {expected}"), || {
            std::thread::sleep(std::time::Duration::from_millis(200));
            sum(&self.scrape().1, "tactfs_up{", "") == expected
        });
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(patience::limit())).unwrap();
        stream
    }

    fn exchange(&self, request: &[u8]) -> String {
        let (mut stream, mut response) = (self.connect(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }
}

#[track_caller]
fn sum(metrics: &str, prefix: &str, label: &str) -> f64 {
    let samples = metrics.lines().filter(|line| line.starts_with(prefix) && line.contains(label));
    let values = samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {prefix} with {label} in {metrics}"))
}

fn assert_promtool_accepts(pool: &Pool, metrics: &str) {
    fs::write(pool.scratch.path("scrape"), metrics).unwrap();
    shell(pool.scratch.root(), "promtool check metrics <scrape").succeeds();
}

#[test]
fn promtool_accepts_the_metrics_which_are_true_documented_and_name_no_file() {
    let mut pool = Pool::on_images(&[128; 2]);
    pool.root = pool.scratch.path("a\"b}é");
    fs::create_dir(&pool.root).unwrap();
    pool.mount();
    pool.write("secret-poster", b"small");
    pool.remount();
    pool.run("cat secret-poster");
    let _viewer = viewer(&pool, b"secret-film");

    let exporter = Exporter::start(&pool);
    assert!(exporter.address.starts_with("127.0.0.1:"));
    let (headers, served) = exporter.scrape();
    assert!(headers.contains("Content-Type: text/plain; version=0.0.4") && !served.contains("# EOF"), "{headers}");
    for metrics in [&served, &pool.run("tactfs metrics .")] {
        assert_promtool_accepts(&pool, metrics);
        assert!(!metrics.contains("secret") && !metrics.contains(".img"));
        assert_eq!(sum(metrics, "tactfs_state{", "state=\"online\""), 1.0);
        assert_eq!(sum(metrics, "tactfs_streams{", "kind=\"playing\",admitted=\"true\""), 1.0);
        assert_eq!(sum(metrics, "tactfs_disk_online{", ""), 2.0);
        assert_eq!(sum(metrics, "tactfs_disk_written_bytes_total{", ""), pool.status().written_bytes() as f64);
        assert!(sum(metrics, "tactfs_disk_busy_seconds_total{", "") > 0.0);
        let count = sum(metrics, "tactfs_small_read_seconds_count{", "");
        let buckets = metrics.lines().filter(|line| line.starts_with("tactfs_small_read_seconds_bucket"));
        let buckets: Vec<f64> = buckets.map(|line| sum(line, "", "")).collect();
        assert!(count >= 1.0 && buckets.is_sorted() && buckets.last() == Some(&count), "{metrics}");
    }
    let manual = include_str!("../../../../docs/monitoring.md");
    for name in served.lines().filter_map(|line| line.strip_prefix("# TYPE tactfs_")?.split(' ').next()) {
        assert!(
            manual.contains(&format!("`{name}`")) || manual.contains(&format!("`{name}{{")),
            "{name} is not in the manual"
        );
    }
    let taken = tactfs("metrics").arg(&pool.root).args(["--listen", &exporter.address]).fails();
    assert!(taken.contains("cannot listen") && taken.contains(&exporter.address), "{taken}");
}

#[test]
fn the_exporter_outlasts_bad_clients_a_remount_and_a_hung_daemon() {
    // When the pool is away, the one that holds its mount point must not be taken for it.
    let (outer, mut pool) = (Pool::mounted(), Pool::on_images(&[64]));
    pool.root = outer.path("inner");
    fs::create_dir(&pool.root).unwrap();
    pool.mount();
    let exporter = Exporter::start(&pool);
    let endless = format!("GET /metrics HTTP/1.1\r\nCookie: {}", "x".repeat(20_000));
    for (request, status) in [
        (&b"GET /other HTTP/1.1\r\n\r\n"[..], "404"),
        (b"POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
        (b"\xff\x00 \n\n", "400"),
        (endless.as_bytes(), "400"),
        (b"GET /metrics?x=1 HTTP/1.0\n\n", "200"),
    ] {
        assert!(exporter.exchange(request).starts_with(&format!("HTTP/1.1 {status} ")), "expected {status}");
    }
    assert!(exporter.exchange(b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));

    let mut silent: Vec<TcpStream> = (0..100).map(|_| exporter.connect()).collect();
    pool.unmount();
    exporter.await_up(0.0);
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0, "a silent client is hung up on");
    assert_promtool_accepts(&pool, &exporter.scrape().1);
    pool.mount();
    exporter.await_up(1.0);
    pool.signal(Signal::STOP);
    exporter.await_up(0.0);
    pool.signal(Signal::CONT);
    exporter.await_up(1.0);
}
