use super::*;

#[track_caller]
fn check(parse: impl Fn(&str) -> Parsed<f64>, accepted: &[(f64, &[&str])], refused: &[&str]) {
    for &(expected, spellings) in accepted {
        for text in spellings {
            let value = parse(text).unwrap_or_else(|cause| panic!("{text}: {cause}"));
            assert!((value - expected).abs() <= 1e-12 * expected, "{text} gave {value}");
        }
    }
    let senseless = ["", " ", ".", ",", "e5", "nan", "NaN", "inf", "infinity", "-1", "-0.5", "1e999", "1..2", "1,2,3"];
    for text in refused.iter().chain(&senseless).chain(&["1 2", "5é", "\u{ff15}", "1e", "0x10", "++1", "1.-5"]) {
        assert!(parse(text).is_err(), "{text} gave {:?}", parse(text));
    }
}

#[test]
fn sizes() {
    let whole =
        ["600000", "600kB", "600 KB", "0.6MB", "0,6 MB", "6e5", "600,000", "600 000", "600_000", "600000 bytes"];
    let accepted: [(f64, &[&str]); 3] =
        [(6e5, &whole), (614_400.0, &["600K", "600 KiB", "600k"]), (1_200_000.5, &["1,200,000.5", "1.200.000,5"])];
    check(bytes, &accepted, &["600.000", "1,500 kB", "5 iB", "5 kg", "60,00,00"]);
    check(
        |text| cache_bytes(text).map(|bytes| bytes as f64),
        &[(1.5 * 1024_f64.powi(3), &["1,5G", "1.5 GB"])],
        &["65T", "1X"],
    );
}

#[test]
fn counts() {
    check(
        |text| count(1..=5000)(text).map(|count| count as f64),
        &[(1200.0, &["1200", "1,200", "1.2k"])],
        &["0", "2.5", "5001"],
    );
    check(
        |text| rounds(text).map(f64::from),
        &[(5400.0, &["5400", "5.4k", "90min", "90m"]), (1e6, &["1M", "1e6"])],
        &["0", "1ms"],
    );
}

#[test]
fn rates() {
    let spellings =
        ["25M", "25m", "25 Mbit/s", "25Mbps", "25 mbps", "25Mb/s", "25MBit", "25000k", "3.125 MB/s", "25e6"];
    check(
        bits_per_s,
        &[(25e6, &spellings), (2.5e6, &["2.5M", "2,5M", "2.500M"])],
        &["25", "25MB", "25MBPS", "2,500M", "0"],
    );
    check(
        bytes_per_s,
        &[(250e6, &["250 MB/s", "2 Gbit/s", "250MByte/s"]), (1048576.0, &["1 MiB/s"])],
        &["250", "250M"],
    );
    check(
        per_second,
        &[(2.5, &["2.5", "2,5/s", "150/min", "9000 / h"]), (2000.0, &["2k"]), (0.0, &["0"])],
        &["2/", "1e7"],
    );
}

#[test]
fn times_and_fractions() {
    let spellings = ["5400", "90min", "90 minutes", "1.5h", "1,5 h", "1h30m", "1 h 30 min"];
    check(seconds, &[(5400.0, &spellings), (8e-4, &["0.8ms", "800 µs"])], &["1h30", "5 parsecs", "1e300h"]);
    check(seconds_with_unit, &[(0.015, &["15 ms"])], &["15"]);
    check(
        risk,
        &[(0.01, &["0.01", "1%", "1 %", "0,01", "1e-2", ".01"]), (0.00125, &["0,125%"])],
        &["0", "1", "5", "101%"],
    );
}

#[test]
fn an_ambiguous_number_gets_both_readings() {
    assert_eq!(bits_per_s("2,500M").unwrap_err(), "2,500 can be read in two ways; write 2500 or 2.500");
}

#[test]
fn sizes_are_read_as_people_write_them() {
    for (text, bytes) in [("4G", 4 << 30), ("1.5 GiB", 3 << 29), ("64mb", 64 << 20), ("4096", 4096), ("9B", 9)] {
        assert_eq!(binary_size(text), Ok(bytes));
    }
    for text in ["", "G", "-1G", "4X", "nan", "1e30", "1,5G", "4iB"] {
        assert!(binary_size(text).is_err(), "{text}");
    }
}
