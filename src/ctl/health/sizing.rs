//! How much memory a server should have, from its miss-ratio curve and its growth.
//!
//! Growth is a straight line, so it overstates a cache that is still filling towards a level set by
//! its TTLs.

use serde::Serialize;

use crate::ctl::output::{bytes, percent, span};
use crate::ctl::reading::{Activity, CurvePoint};
use crate::curve::GAIN_MIN;

const HORIZON_DAYS: f64 = 7.0;
/// Growth over the horizon by less than this share of the limit is noise.
const GROWTH_MIN: f64 = 0.01;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Grow,
    Keep,
    Shrink,
    Unknown,
}

#[derive(Serialize)]
pub struct Sizing {
    action: Action,
    pub advised_bytes: u64,
    pub message: String,
    growth_bytes_per_day: Option<f64>,
    full_in_secs: Option<f64>,
    curve: Vec<CurvePoint>,
}

pub fn advise(now: &Activity, curve: Vec<CurvePoint>, growth_bytes_per_day: Option<f64>) -> Sizing {
    let (used, limit) = (now.used_bytes as f64, now.limit_bytes as f64);
    let is_evicting = now.evictions_per_sec > 0.0;
    let growth = growth_bytes_per_day.filter(|daily| daily * HORIZON_DAYS > GROWTH_MIN * limit);
    let full_in_secs =
        growth.filter(|_| !is_evicting).map(|daily| (limit - used).max(0.0) / daily * 86_400.0);
    let projected = growth.map(|daily| used + daily * HORIZON_DAYS);

    let best = curve.iter().map(|point| point.hit_ratio).fold(0.0, f64::max);
    let present = curve.iter().find(|point| point.factor == 1.0);
    // A smaller size must also hold what is to come, and a cache with no trend may still be filling.
    let is_foreseeable = is_evicting || growth_bytes_per_day.is_some();
    let has_room = |point: &CurvePoint| {
        point.factor >= 1.0
            || is_foreseeable && projected.is_none_or(|needed| needed <= point.bytes as f64)
    };
    // Shrinking must cost next to nothing, or the next run would advise growing again.
    let loss_max = |point: &CurvePoint| GAIN_MIN / if point.factor < 1.0 { 4.0 } else { 1.0 };
    let enough = curve.iter().find(|it| best - it.hit_ratio < loss_max(it) && has_room(it));
    let outgrown = projected.filter(|&needed| needed > limit && !is_evicting);

    let (action, advised, mut message) = match (enough.zip(present), outgrown) {
        (Some((enough, present)), _) if enough.factor != 1.0 => {
            let (action, verb) = match enough.factor {
                ..1.0 => (Action::Shrink, "shrink"),
                _ => (Action::Grow, "grow"),
            };
            let size = enough.bytes as f64;
            let [then, today] = [enough, present].map(|point| percent(point.hit_ratio));
            let effect = format!("for a hit ratio of {then} against {today} now");
            (action, size, format!("{verb} to {} {effect}", bytes(size)))
        }
        (_, Some(needed)) => {
            (Action::Grow, needed, format!("grow to {} to hold a week's growth", bytes(needed)))
        }
        (Some(_), None) => {
            let gain = "four times as much would gain under 2 points";
            (Action::Keep, limit, format!("keep {}: {gain}", bytes(limit)))
        }
        (None, None) if is_evicting => {
            let why = "it evicts, but gives no curve to tell what more memory would gain";
            (Action::Unknown, limit, why.into())
        }
        (None, None) => (Action::Keep, limit, format!("keep {}: nothing is evicted", bytes(limit))),
    };
    message += &match (growth_bytes_per_day, growth) {
        (None, _) => "; too little history for a trend".into(),
        (_, None) => "; use is not growing".into(),
        (_, Some(daily)) => format!("; use grows by {} a day", bytes(daily)),
    };
    message.extend(full_in_secs.map(|secs| format!(", full in {}", span(secs))));
    let advised_bytes = advised as u64;
    Sizing { action, advised_bytes, message, growth_bytes_per_day, full_in_secs, curve }
}
