//! Finds the servers, or minutes, that depart from the rest.
//!
//! The measure is the distance from the median in median absolute deviations. Unlike a mean and a
//! standard deviation, these do not move towards the outlier that they should expose.

use serde::Serialize;

use crate::ctl::output::{amount, percent};
use crate::ctl::reading::Activity;

const SCORE_MIN: f64 = 3.5;
/// Scales the median absolute deviation to the standard deviation of normal data.
const DEVIATIONS_PER_MAD: f64 = 1.4826;
const SERVERS_MIN: usize = 3;
const MINUTES_MIN: usize = 10;
/// A ratio or a mean of fewer is mostly chance.
const GETS_MIN: f64 = 100.0;

struct Metric {
    name: &'static str,
    of: fn(&Activity) -> Option<f64>,
    show: fn(f64) -> String,
    /// Among near-equal values any difference scores high, so it must also be one that matters.
    difference_min: f64,
    factor_min: f64,
}

const fn share(name: &'static str, of: fn(&Activity) -> Option<f64>, points: f64) -> Metric {
    Metric { name, of, show: percent, difference_min: points / 100.0, factor_min: 1.0 }
}

const fn count(name: &'static str, of: fn(&Activity) -> Option<f64>, least: f64) -> Metric {
    Metric { name, of, show: amount, difference_min: least, factor_min: 2.0 }
}

const METRICS: [Metric; 6] = [
    share("hit_ratio", telling_hit_ratio, 10.0),
    share("memory", Activity::memory_share, 25.0),
    count("requests_per_sec", |it| Some(it.requests_per_sec), 100.0),
    count("evictions_per_sec", |it| Some(it.evictions_per_sec), 10.0),
    count("connections", |it| Some(it.connections as f64), 20.0),
    count("get_mean_us", |it| it.get_mean_us.filter(|_| has_enough_gets(it)), 100.0),
];

#[derive(Clone, Serialize)]
pub struct Departure {
    metric: &'static str,
    value: f64,
    median: f64,
    #[serde(skip)]
    pub text: String,
}

pub fn telling_hit_ratio(activity: &Activity) -> Option<f64> {
    activity.hit_ratio.filter(|_| has_enough_gets(activity))
}

fn has_enough_gets(activity: &Activity) -> bool {
    (activity.gets_per_sec * activity.secs).round() >= GETS_MIN
}

pub fn among_servers(servers: &[Activity]) -> Vec<Vec<Departure>> {
    departures(servers, SERVERS_MIN)
}

pub fn among_minutes(minutes: &[Activity]) -> Vec<Vec<Departure>> {
    departures(minutes, MINUTES_MIN)
}

/// One list for each member of the group.
fn departures(group: &[Activity], members_min: usize) -> Vec<Vec<Departure>> {
    let mut found = vec![Vec::new(); group.len()];
    for metric in &METRICS {
        let values: Vec<_> = group.iter().filter_map(metric.of).collect();
        if values.len() < members_min {
            continue;
        }
        let usual = median(values.clone());
        let spread = median(values.iter().map(|value| (value - usual).abs()).collect());
        let distance_min = (SCORE_MIN * DEVIATIONS_PER_MAD * spread).max(metric.difference_min);
        for (member, found) in group.iter().zip(&mut found) {
            if let Some(value) = (metric.of)(member)
                && (value - usual).abs() >= distance_min
                && value.max(usual) >= metric.factor_min * value.min(usual)
            {
                let Metric { name, show, .. } = metric;
                let text = format!("{name} {} (median {})", show(value), show(usual));
                found.push(Departure { metric: name, value, median: usual, text });
            }
        }
    }
    found
}

/// Of one value or more.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}
