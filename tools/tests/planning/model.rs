use super::{assert_all_refused, assert_senseless_values_refused, json, number, text};

const RESPONSE: &str = "model response --disk nerjes --fragment-mean 600000 --fragment-sd 200000 --request-mean 200000";

#[test]
fn the_glitch_model_gives_the_papers_limits() {
    for (disk, mean, expected) in [("nerjes", "600000", 10), ("nerjes", "800kB", 8), ("nerjes-zoned", "0,6MB", 10)] {
        let load = format!("model glitch --disk {disk} --fragment-mean {mean} --fragment-sd 200000");
        let report = json(&format!("{load} --rounds 1200 --glitches 12 --risk 0.01"));
        assert_eq!(report["max_streams"], expected);
        assert!(number(&report["bounds"][1]["risk"]) <= 0.01 && number(&report["bounds"][2]["risk"]) > 0.01);
        assert_eq!(json(&format!("{load} --rounds 20min --risk 1%")), report);
        assert!(text(&load).contains(&format!("Most streams: {expected},")));
    }
}

#[test]
fn a_stricter_goal_admits_fewer() {
    let most = |goal: &str| number(&json(&format!("model glitch --fragment-mean 3MB {goal}"))["max_streams"]);
    let limits = ["", "--glitches 1", "--glitches 1 --risk 1e-12 --rounds 1000d"].map(most);
    assert!(limits[0] > limits[1] && limits[1] > limits[2] && limits[2] > 5.0, "{limits:?}");
}

#[test]
fn the_response_model_gives_the_reference_values() {
    let load = format!("{RESPONSE} --request-sd 50000 --streams 5 --limit 15 --rate 10");
    let report = json(&load);
    for (key, expected) in [("mean_s", 0.87467), ("second_moment_s2", 0.89743), ("tail_bound", 1.9632e-2)] {
        assert!((number(&report[key]) / expected - 1.0).abs() < 1e-4, "{key} in {report}");
    }
    assert!(text(&load).contains("875 ms"));
}

#[test]
fn the_largest_models_give_numbers() {
    let load = "--disk ssd --streams 1000 --limit 250 --queue 1000 --rate 249.9 --fragment-mean 16k --request-mean 4k";
    let report = json(&format!("model response {load}"));
    assert!(report.as_object().unwrap().values().all(|value| number(value) >= 0.0), "{report}");
    assert!(number(&json("model glitch --disk ssd --fragment-mean 8kB")["max_streams"]) > 8000.0);
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    assert_all_refused(
        RESPONSE,
        &[
            ("--streams 5 --limit 15 --rate 15", "unstable"),
            ("--streams 14 --limit 15 --rate 5", "unstable"),
            ("--streams 5 --limit 15 --rate 0", "rate must be"),
            ("--streams 5 --limit 0 --rate 1", "from 1 to 250"),
            ("--streams 5 --limit 15 --rate 1 --queue 3", "queue"),
            ("--streams 5 --limit 15 --rate 1 --request-sd 9G", "ten times"),
        ],
    );
    assert_all_refused(
        "model glitch",
        &[
            ("--fragment-mean 0", "from 1 byte"),
            ("--fragment-mean -5", "negative"),
            ("--fragment-mean 5G", "impossible even for one stream"),
            ("--fragment-mean 1 --disk tape", "there is no disk"),
            ("--fragment-mean 1M --risk 0", "risk of 0"),
            ("--fragment-mean 1M --rounds 5", "12 glitches in 5 rounds"),
        ],
    );
    assert_senseless_values_refused("model glitch", "fragment-mean fragment-sd rounds glitches risk");
    assert_senseless_values_refused("model response", "streams limit rate request-mean request-sd queue threshold");
}
