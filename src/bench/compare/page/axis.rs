//! The scale and ticks of one side of a plot.

use crate::bench::units::brief;

pub struct Axis {
    pub title: &'static str,
    /// Values and their labels, ascending. The first and last are the ends of the axis.
    pub ticks: Vec<(f64, String)>,
    scale: fn(f64) -> f64,
}

impl Axis {
    /// From zero to a round number at or above `max`.
    pub fn linear(title: &'static str, max: f64) -> Self {
        let max = max.max(10.0);
        let step = round_numbers().find(|step| max / step <= 8.0).unwrap_or(max);
        let label = |tick: f64| if tick == 0.0 { "0".into() } else { brief(tick) };
        let ticks = (0..=(max / step).ceil() as u32).map(|tick| f64::from(tick) * step);
        Self { title, ticks: ticks.map(|tick| (tick, label(tick))).collect(), scale: |value| value }
    }

    /// Logarithmic, over microseconds from `min` to `max`.
    pub fn latency(title: &'static str, min: f64, max: f64) -> Self {
        let low = round_numbers().take_while(|&tick| tick <= min).last().unwrap_or(1.0);
        let high = round_numbers().find(|&tick| tick >= max && tick > low).unwrap_or(max);
        let ticks = round_numbers().filter(|tick| (low..=high).contains(tick));
        let label =
            |us: f64| if us < 1e3 { format!("{us} µs") } else { format!("{} ms", us / 1e3) };
        Self { title, ticks: ticks.map(|tick| (tick, label(tick))).collect(), scale: f64::ln }
    }

    /// Gives each further nine the same room.
    pub fn percentiles(title: &'static str) -> Self {
        let ticks = [0.0, 50.0, 90.0, 99.0, 99.9, 99.99].map(|tick| (tick, format!("{tick}%")));
        Self { title, ticks: ticks.into(), scale: |percentile| -(100.0 - percentile).ln() }
    }

    /// How far along the axis `value` lies, from 0 to 1.
    pub fn place(&self, value: f64) -> f64 {
        let [low, high] = [0, self.ticks.len() - 1].map(|end| (self.scale)(self.ticks[end].0));
        (((self.scale)(value) - low) / (high - low)).clamp(0.0, 1.0)
    }
}

/// 1, 2, 5, 10, 20 and so on, past any rate or latency.
fn round_numbers() -> impl Iterator<Item = f64> {
    (0..13).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_spans_its_values_even_when_they_are_all_the_same() {
        let latency = Axis::latency("", 12.0, 900.0);
        assert_eq!([0.0, 10.0, 1000.0].map(|us| latency.place(us)), [0.0, 0.0, 1.0]);
        assert!((latency.place(100.0) - 0.5).abs() < 1e-9);
        assert_eq!(Axis::latency("", 50.0, 50.0).place(100.0), 1.0);
        assert_eq!(Axis::linear("", 190_000.0).place(50_000.0), 0.25);
        assert_eq!(Axis::linear("", 0.0).place(0.0), 0.0);
    }
}
