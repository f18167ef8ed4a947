//! The hit ratio with more or less memory, between the sizes that a server simulates.

/// As multiples of the present memory. Each is twice the last.
pub const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The curve is an estimate, so a smaller gain in hit ratio is not worth buying memory for.
pub const GAIN_MIN: f64 = 0.02;
/// While a cache fills, its curve is flat whatever it will need.
const WARM_UP_SECS: u32 = 3600;

/// The hit ratio at each of [`SCALES`]. It is taken as straight in the logarithm of the size.
#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Curve(pub [f64; SCALES.len()]);

impl Curve {
    pub fn best(&self) -> f64 {
        self.0.into_iter().fold(0.0, f64::max)
    }

    pub fn at(&self, scale: f64) -> f64 {
        let place = (scale / SCALES[0]).log2().clamp(0.0, (SCALES.len() - 1) as f64);
        let (below, above) = (self.0[place.floor() as usize], self.0[place.ceil() as usize]);
        below + (above - below) * place.fract()
    }

    /// What to advise. More than gives the best would buy nothing.
    pub fn needed_scale(&self, target: Option<f64>, uptime_secs: u32) -> f64 {
        let scale = self.scale_for(target.unwrap_or(self.best() - GAIN_MIN).min(self.best()));
        if uptime_secs < WARM_UP_SECS { scale.max(1.0) } else { scale }
    }

    /// The least that gives this hit ratio, within [`SCALES`]. The greatest if none does.
    pub fn scale_for(&self, hit_ratio: f64) -> f64 {
        match self.0.iter().position(|&it| it >= hit_ratio) {
            None => SCALES[SCALES.len() - 1],
            Some(0) => SCALES[0],
            Some(at) => {
                SCALES[at - 1]
                    * ((hit_ratio - self.0[at - 1]) / (self.0[at] - self.0[at - 1])).exp2()
            }
        }
    }
}

#[test]
fn sizes_and_hit_ratios_are_read_between_the_points() {
    let curve = Curve([0.25, 0.5, 0.75, 0.875, 0.875]);
    assert_eq!(
        [0.1, 0.5, 0.625, 0.875, 0.9].map(|it| curve.scale_for(it)),
        [0.25, 0.5, 0.5f64.sqrt(), 2.0, 4.0]
    );
    assert_eq!([0.0, 1.0, 9.0].map(|it| curve.at(it)), [0.25, 0.75, 0.875]);
    let advice = [(Some(0.5), 4000), (Some(0.5), 60), (Some(0.99), 60)]
        .map(|it| curve.needed_scale(it.0, it.1));
    assert_eq!(advice, [0.5, 1.0, 2.0]);
    assert!((1.5..2.0).contains(&curve.needed_scale(None, 4000)));
    assert!((curve.at(curve.scale_for(0.8)) - 0.8).abs() < 1e-9);
}
