//! When the pool will fall below a hit ratio, and how much memory would prevent it.
//!
//! Each hour's miss-ratio curve says how much memory that hour needed. That need is taken as a straight
//! line over the days, times a factor for each hour of the day. Medians keep a restart or a flush from
//! moving either. The line never falls, and passes through the last day, so a lasting step counts at once.
//! To tell its error, it is first fitted without the last days, and compared with them.

use std::collections::BTreeMap;

use serde::Serialize;

use super::history::{HOUR_MS, Hour};
use super::outliers::median;
use crate::ctl::output::{bytes, percent, span};
use crate::curve::Curve;

const DAY: u64 = 24;
/// Two to fit, and one to check.
const DAYS_MIN: u64 = 3;
const HORIZON_DAYS_MAX: u64 = 30;

#[derive(Default, Serialize)]
pub struct Forecast {
    pub message: String,
    hit_ratio: f64,
    horizon_days: Option<u64>,
    /// `None` if it does not within the horizon.
    falls_below_in_secs: Option<u64>,
    /// In the worst hour of the horizon.
    needed_bytes: Option<u64>,
    held_out: Option<HeldOut>,
}

/// Means over the hours that the check was not fitted to.
#[derive(Serialize)]
struct HeldOut {
    hours: usize,
    memory_error_share: f64,
    hit_ratio_error: f64,
}

/// One hour of the whole pool.
#[derive(Clone, Copy)]
struct Point {
    hour: u64,
    limit_bytes: f64,
    curve: Curve,
    needed_bytes: f64,
}

struct Model {
    first_hour: u64,
    start: f64,
    slope: f64,
    factors: [f64; DAY as usize],
}

/// `hours` are those of all servers of the pool, which now has `limit_bytes`.
pub fn forecast<'a>(
    hours: impl Iterator<Item = &'a Hour>,
    hit_ratio: f64,
    limit_bytes: u64,
    now_unix_ms: u64,
) -> Forecast {
    let (points, now) = (points_of_pool(hours, hit_ratio), now_unix_ms / HOUR_MS);
    let days = points.last().map_or(0, |last| (last.hour + 1 - points[0].hour) / DAY);
    let split = points
        .partition_point(|it| it.hour + (days / 4).max(1) * DAY <= points[points.len() - 1].hour);
    let Some((trial, model)) =
        Model::fit(&points[..split]).zip(Model::fit(&points)).filter(|_| days >= DAYS_MIN)
    else {
        let message = format!(
            "it needs {DAYS_MIN} days of history with miss-ratio curves, and has {} hours",
            points.len()
        );
        return Forecast { message, hit_ratio, ..Forecast::default() };
    };
    let (held_out, horizon_days, target) =
        (trial.error(&points[split..]), days.min(HORIZON_DAYS_MAX), percent(hit_ratio));
    let is_hopeless = |time_of_day| {
        let same = points.iter().rev().filter(|it| it.hour % DAY == time_of_day);
        same.take(2).filter(|it| it.curve.best() < hit_ratio).count() == 2
    };
    let (hopeless, age) = (
        (0..DAY).filter(|&it| is_hopeless(it)).count(),
        now.saturating_sub(points[points.len() - 1].hour),
    );
    if age > DAY {
        let message = format!("the last miss-ratio curve is {age} hours old");
        return Forecast { message, hit_ratio, ..Forecast::default() };
    } else if hopeless > 0 {
        let message = format!(
            "in {hopeless} of the day's hours, even four times the memory does not give a hit ratio of {target}"
        );
        return Forecast { message, hit_ratio, ..Forecast::default() };
    }
    let needs = (0..=horizon_days * DAY).map(|ahead| model.need_at(now + ahead));
    let (falls_in, needed) =
        (needs.clone().position(|it| it > limit_bytes as f64), needs.fold(0.0, f64::max));
    let falls_below_in_secs = falls_in.map(|hours| hours as u64 * 3600);
    let remedy = format!("{} would keep it there for {horizon_days} days", bytes(needed));
    let verdict = match falls_below_in_secs {
        None => format!(
            "the hit ratio stays above {target} for {horizon_days} days, and {} would be enough",
            bytes(needed)
        ),
        Some(0) => format!("the hit ratio is below {target} at this hour; {remedy}"),
        Some(secs) => {
            format!("the hit ratio falls below {target} in {}; {remedy}", span(secs as f64))
        }
    };
    let message = format!(
        "{verdict}. On the last {} hours, held out, it was off by {} in memory and {:.1} points in hits",
        held_out.hours,
        percent(held_out.memory_error_share),
        100.0 * held_out.hit_ratio_error,
    );
    let (horizon_days, needed_bytes) = (Some(horizon_days), Some(needed as u64));
    Forecast {
        message,
        hit_ratio,
        horizon_days,
        falls_below_in_secs,
        needed_bytes,
        held_out: Some(held_out),
    }
}

/// A server's curve counts by its reads.
fn points_of_pool<'a>(hours: impl Iterator<Item = &'a Hour>, hit_ratio: f64) -> Vec<Point> {
    let mut sums = BTreeMap::<u64, (f64, f64, Curve)>::new();
    for &Hour(hour, gets_per_sec, limit_bytes, Curve(ratios)) in hours.filter(|it| it.1 > 0) {
        let (gets, limit, Curve(hits)) = sums.entry(hour).or_default();
        (*gets, *limit) = (*gets + gets_per_sec as f64, *limit + limit_bytes as f64);
        hits.iter_mut().zip(ratios).for_each(|(sum, ratio)| *sum += ratio * gets_per_sec as f64);
    }
    let point = |(hour, (gets, limit_bytes, Curve(hits))): (u64, (f64, f64, Curve))| {
        let curve = Curve(hits.map(|it| it / gets));
        Point { hour, limit_bytes, curve, needed_bytes: limit_bytes * curve.scale_for(hit_ratio) }
    };
    sums.into_iter().map(point).filter(|it| it.needed_bytes > 0.0).collect()
}

impl Model {
    /// `None` unless half of a day's hours come twice.
    fn fit(points: &[Point]) -> Option<Self> {
        let first_hour = points.first()?.hour;
        let mut by_time_of_day = [const { Vec::new() }; DAY as usize];
        points.iter().for_each(|it| by_time_of_day[(it.hour % DAY) as usize].push(it));
        // Whole days apart, the cycle drops out.
        let pairs = by_time_of_day
            .iter()
            .flat_map(|same| same.iter().zip(same.iter().skip(same.len().div_ceil(2))));
        let slopes: Vec<_> = pairs
            .map(|(a, b)| (b.needed_bytes - a.needed_bytes) / (b.hour - a.hour) as f64)
            .collect();
        let slope = (slopes.len() >= DAY as usize / 2).then(|| median(slopes).max(0.0))?;
        let start = median(
            points
                .iter()
                .map(|it| it.needed_bytes - slope * (it.hour - first_hour) as f64)
                .collect(),
        );
        // Against the day around it and not against the line, so that a step is not taken for a cycle.
        let share_of_its_day = |point: &&Point| {
            let from = points.partition_point(|it| it.hour + DAY / 2 < point.hour);
            let day = &points[from.min(points.len().saturating_sub(DAY as usize))..];
            point.needed_bytes
                / median(day.iter().take(DAY as usize).map(|it| it.needed_bytes).collect())
        };
        let factor = |same: Vec<&Point>| match same.is_empty() {
            true => 1.0,
            false => median(same.iter().map(share_of_its_day).collect()),
        };
        let mut model = Self { first_hour, start, slope, factors: by_time_of_day.map(factor) };
        let last_day = &points[points.len().saturating_sub(DAY as usize)..];
        let level =
            median(last_day.iter().map(|it| it.needed_bytes / model.need_at(it.hour)).collect());
        model.factors.iter_mut().for_each(|it| *it *= level);
        Some(model)
    }

    fn need_at(&self, hour: u64) -> f64 {
        let line = self.start + self.slope * (hour as f64 - self.first_hour as f64);
        line.max(1.0) * self.factors[(hour % DAY) as usize]
    }

    fn error(&self, points: &[Point]) -> HeldOut {
        let mean = |error: &dyn Fn(&Point) -> f64| {
            points.iter().map(|it| error(it).abs()).sum::<f64>() / points.len() as f64
        };
        let hits_with = |it: &Point, bytes: f64| it.curve.at(bytes / it.limit_bytes);
        HeldOut {
            hours: points.len(),
            memory_error_share: mean(&|it| self.need_at(it.hour) / it.needed_bytes - 1.0),
            hit_ratio_error: mean(&|it| {
                hits_with(it, self.need_at(it.hour)) - hits_with(it, it.needed_bytes)
            }),
        }
    }
}
