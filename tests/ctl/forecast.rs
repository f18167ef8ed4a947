//! The forecast of `health`.

use std::f64::consts::TAU;
use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::health::health;
use crate::history::flag;
use crate::scripted::server_with;
use crate::sizing::server_with_curve;
use crate::support::time::unix_now;
use crate::tool::assert_holds;

const GIB: f64 = (1 << 30) as f64;

/// The GiB that 90% takes on one server, so many hours from now. It peaks a third above its mean each day.
fn need(ahead: f64, daily_growth: f64) -> f64 {
    (0.6 + daily_growth * ahead / 24.0) * (1.0 + (TAU * ahead / 24.0).sin() / 3.0)
}

/// Of two servers of 1 GiB, with noise of 3%, a gap, and hours after a restart.
fn forecast(days: i64, need: impl Fn(f64) -> f64, target: &str) -> Value {
    let (servers, now) = ([(); 2].map(|()| server_with("")), (unix_now() / 3600) as i64);
    let mut random = fastrand::Rng::with_seed(1);
    let mut past = |server: &SocketAddr| {
        let hours = (-24 * days..0).filter(|ahead| !(-60..-55).contains(ahead)).map(|ahead| {
            let needed = if ahead % 50 == -40 {
                4.0
            } else {
                need(ahead as f64) * (0.97 + 0.06 * random.f64())
            };
            json!([
                now + ahead,
                1000,
                GIB as u64,
                ([0.25, 0.5, 1.0, 2.0, 4.0].map(|size: f64| 0.9 + 0.02 * (size / needed).log2()))
            ])
        });
        (server.to_string(), json!({ "curves": hours.collect::<Value>() }))
    };
    let (pasts, file): (serde_json::Map<_, _>, _) =
        (servers.iter().map(&mut past).collect(), NamedTempFile::new().unwrap());
    fs::write(&file, json!({ "corecache_ctl_history": 1, "servers": pasts }).to_string()).unwrap();
    let outcome = health(&servers, &format!("{} --min-hit-ratio {target}", flag(&file)));
    outcome.json(if target == "99%" { 1 } else { 0 })["forecast"].take()
}

#[test]
fn it_finds_the_first_daily_peak_that_will_not_fit_and_the_memory_for_the_last() {
    let forecast = forecast(14, |ahead| need(ahead, 0.02), "90%");
    let number = |it: &Value| it.as_f64().unwrap();
    let first_hour = (0..).map(f64::from).find(|&ahead| need(ahead, 0.02) > 1.0).unwrap();
    let most = (0..=14 * 24).map(|ahead| need(ahead.into(), 0.02)).fold(0.0, f64::max);
    // The mean alone would not reach the limit for 20 days.
    assert!(
        (number(&forecast["falls_below_in_secs"]) / 3600.0 - first_hour).abs() <= 26.0,
        "{forecast}"
    );
    assert!(
        (number(&forecast["needed_bytes"]) / (2.0 * GIB * most) - 1.0).abs() < 0.05,
        "{forecast}"
    );
    assert_eq!(forecast["held_out"]["hours"], 67);
    assert!(
        (0.005..0.05).contains(&number(&forecast["held_out"]["memory_error_share"])),
        "{forecast}"
    );
    assert_holds(forecast["message"].as_str().unwrap(), "falls below 90.0% in ");
}

#[test]
fn it_says_when_nothing_is_due_and_what_it_cannot_know() {
    for (days, target, words) in [
        (14, "90%", "stays above 90.0% for 14 days"),
        (2, "90%", "needs 3 days of history"),
        (14, "99%", "even four times the memory"),
    ] {
        let forecast = forecast(days, |ahead| need(ahead, 0.0), target);
        assert_holds(forecast["message"].as_str().unwrap(), words);
        assert!(forecast["falls_below_in_secs"].is_null());
    }
}

#[test]
fn a_lasting_step_counts_and_a_fall_is_not_carried_on() {
    for (days, before, since_days, now) in
        [(25, 0.6, 3.0, 1.8), (4, 3.5, 2.0, 0.6), (4, 3.8, 2.0, 1.5)]
    {
        let forecast =
            forecast(days, |ahead| if ahead < -24.0 * since_days { before } else { now }, "90%");
        let needed = forecast["needed_bytes"].as_f64().expect("a forecast") / (2.0 * GIB * now);
        assert!((0.9..1.4).contains(&needed), "{forecast}");
        assert_eq!(forecast["falls_below_in_secs"] == 0, now > 1.0, "{forecast}");
    }
    let nightly = forecast(6, |ahead| if ahead.rem_euclid(24.0) == 3.0 { 9.0 } else { 0.5 }, "90%");
    assert_holds(nightly["message"].as_str().unwrap(), "in 1 of the day's hours, even four times");
}

#[test]
fn a_run_keeps_the_curve_of_its_hour() {
    let (server, file) =
        (server_with_curve([0.5, 0.6, 0.7, 0.8, 0.9]), NamedTempFile::new().unwrap());
    let text =
        health(&[server], &format!("--history {} --min-hit-ratio 0.5", file.path().display()))
            .text(0);
    assert_holds(&text, "forecast: it needs 3 days of history with miss-ratio curves, and has 1 ");
    let saved: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let hour = saved["servers"][server.to_string()]["curves"][0].as_array().unwrap();
    assert_eq!(hour[1..], [json!(1000), json!(1 << 30), json!([0.5, 0.6, 0.7, 0.8, 0.9])]);
}
