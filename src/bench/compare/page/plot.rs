//! A line plot of latency as SVG, which stands alone or goes into a page.

use std::fmt;

use super::axis::Axis;
use super::escape::Escaped;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 84.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = HEIGHT - 56.0;
/// Colours that the colour-blind can tell apart, each with dashes for print.
const STROKES: [(&str, &str); 4] =
    [("#0072b2", "none"), ("#d55e00", "8 4"), ("#009e73", "2 4"), ("#cc79a7", "10 4 2 4")];

pub struct Line {
    pub name: String,
    /// The second of each is a latency in microseconds, and the third says that it is unreliable.
    pub points: Vec<(f64, f64, bool)>,
}

pub struct Plot {
    title: String,
    x: Axis,
    y: Axis,
    lines: Vec<Line>,
}

impl Plot {
    pub fn new(title: String, x: Axis, y_title: &'static str, lines: Vec<Line>) -> Self {
        let latencies = || lines.iter().flat_map(|line| &line.points).map(|point| point.1);
        let (min, max) = (latencies().fold(f64::MAX, f64::min), latencies().fold(0.0, f64::max));
        Self { title, x, y: Axis::latency(y_title, min, max), lines }
    }

    fn x_of(&self, value: f64) -> f64 {
        LEFT + self.x.place(value) * (RIGHT - LEFT)
    }

    fn y_of(&self, value: f64) -> f64 {
        BOTTOM - self.y.place(value) * (BOTTOM - TOP)
    }

    fn write_axes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (tick, label) in &self.x.ticks {
            let x = self.x_of(*tick);
            writeln!(f, "<path d='M{x:.1} {TOP}V{BOTTOM}' stroke='#e3e3e3'/>")?;
            write_text(f, (x, BOTTOM + 20.0), "text-anchor='middle'", label)?;
        }
        for (tick, label) in &self.y.ticks {
            let y = self.y_of(*tick);
            writeln!(f, "<path d='M{LEFT} {y:.1}H{RIGHT}' stroke='#e3e3e3'/>")?;
            write_text(f, (LEFT - 8.0, y + 4.0), "text-anchor='end'", label)?;
        }
        let centre = ((LEFT + RIGHT) / 2.0, HEIGHT - 12.0);
        write_text(f, centre, "text-anchor='middle'", self.x.title)?;
        let upright = "text-anchor='middle' transform='rotate(-90)'";
        write_text(f, (-(TOP + BOTTOM) / 2.0, 18.0), upright, self.y.title)
    }

    fn write_line(&self, f: &mut fmt::Formatter<'_>, index: usize, line: &Line) -> fmt::Result {
        let (colour, dashes) = STROKES[index % STROKES.len()];
        let stroke =
            format!("fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'");
        let places = || line.points.iter().map(|&(x, y, _)| (self.x_of(x), self.y_of(y)));
        let points: Vec<_> = places().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        writeln!(f, "<polyline points='{}' {stroke}/>", points.join(" "))?;
        for ((x, y), &(.., is_unreliable)) in places().zip(&line.points) {
            let (radius, fill) = if is_unreliable { (5, "#fff") } else { (3, colour) };
            writeln!(
                f,
                "<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{fill}' stroke='{colour}'/>"
            )?;
        }
        let key_x = LEFT + index as f64 * (RIGHT - LEFT) / self.lines.len().max(3) as f64;
        writeln!(f, "<path d='M{key_x:.1} 52h28' {stroke}/>")?;
        write_text(f, (key_x + 34.0, 56.0), "", &line.name)
    }
}

fn write_text(
    f: &mut fmt::Formatter<'_>,
    (x, y): (f64, f64),
    style: &str,
    text: &str,
) -> fmt::Result {
    writeln!(f, "<text x='{x:.1}' y='{y:.1}' {style}>{}</text>", Escaped(text))
}

impl fmt::Display for Plot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {HEIGHT}' \
             width='{WIDTH}' height='{HEIGHT}' role='img' font-family='sans-serif' \
             font-size='13' fill='#222'>"
        )?;
        writeln!(f, "<title>{}</title>", Escaped(&self.title))?;
        // A background of its own keeps it readable on a dark page.
        writeln!(f, "<rect width='{WIDTH}' height='{HEIGHT}' fill='#fff'/>")?;
        write_text(f, (LEFT, 26.0), "font-size='16' font-weight='bold'", &self.title)?;
        if self.lines.iter().flat_map(|line| &line.points).any(|point| point.2) {
            write_text(f, (RIGHT, 26.0), "text-anchor='end'", "hollow points are unreliable")?;
        }
        self.write_axes(f)?;
        for (index, line) in self.lines.iter().enumerate() {
            self.write_line(f, index, line)?;
        }
        writeln!(f, "</svg>")
    }
}

#[test]
fn an_unreliable_point_is_hollow_and_explained() {
    let plot = |is_unreliable| {
        let line =
            Line { name: "a".into(), points: vec![(1.0, 10.0, false), (2.0, 20.0, is_unreliable)] };
        let svg = Plot::new("title".into(), Axis::linear("x", 2.0), "y", vec![line]).to_string();
        (svg.matches("r='5' fill='#fff'").count(), svg.contains("hollow points are unreliable"))
    };
    assert_eq!([false, true].map(plot), [(0, false), (1, true)]);
}
