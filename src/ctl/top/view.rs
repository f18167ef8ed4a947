//! Draws the dashboard: all servers above, the selected one below.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Margin, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{
    Axis, Block, Chart, Dataset, GraphType, Paragraph, RenderDirection, Row, Sparkline, Table,
    TableState, Wrap,
};

use super::dashboard::{Dashboard, Figures, HOT_KEYS_MAX, HotKey, Server};
use crate::ctl::output::{amount, bytes, or_absent, percent};
use crate::ctl::reading::Activity;

const COLUMNS: [(&str, u16); 7] = [
    ("req/s", 6),
    ("hits", 6),
    ("get p99", 8),
    ("memory", 7),
    ("items", 6),
    ("conns", 6),
    ("evict/s", 7),
];
const CURVE_HEIGHT_MIN: u16 = 6;

impl Dashboard {
    pub fn draw(&self, frame: &mut Frame) {
        let rows = self.servers.len() + if self.servers.len() > 1 { 2 } else { 1 };
        let table_height = (rows as u16).min((frame.area().height / 3).max(2));
        let [title, table, detail] =
            Layout::vertical([Length(1), Length(table_height), Fill(1)]).areas(frame.area());
        let (up, all) = (self.activities().len(), self.servers.len());
        frame.render_widget(format!("corecache-ctl top: {up} of {all} up").bold(), title);
        frame.render_widget(Line::from("↑↓ select  q quit").right_aligned(), title);
        self.draw_servers(frame, table);
        if let Some(server) = self.servers.get(self.selected) {
            draw_detail(frame, detail, server);
        }
    }

    fn draw_servers(&self, frame: &mut Frame, area: Rect) {
        let rows = self.servers.iter().map(|Server { name, figures, .. }| match figures {
            Ok(figures) => row(name, cells(&figures.activity, figures.get_p99_us)),
            Err(fault) => row(name, [fault.state.to_owned()]).red(),
        });
        let more = area.width.saturating_sub(80) / (COLUMNS.len() as u16 + 2);
        let widths = [Fill(1)].into_iter().chain(COLUMNS.map(|(_, width)| Length(width + more)));
        let mut table = Table::new(rows, widths)
            .header(row("server", COLUMNS.map(|(name, _)| name.to_owned())).bold())
            .highlight_symbol("> ")
            .row_highlight_style(Style::new().reversed());
        if self.servers.len() > 1 {
            let pool = Activity::of_pool(&self.activities());
            table = table.footer(row("pool", cells(&pool, None)).bold());
        }
        let mut state = TableState::new().with_selected(self.selected);
        frame.render_stateful_widget(table, area, &mut state);
    }
}

fn row(name: &str, cells: impl IntoIterator<Item = String>) -> Row<'_> {
    let cells = cells.into_iter().map(|cell| Line::from(cell).right_aligned());
    Row::new([Line::from(name)].into_iter().chain(cells))
}

fn cells(activity: &Activity, get_p99_us: Option<u64>) -> [String; 7] {
    let latency = |us: f64| match us {
        ..1000.0 => format!("≤{us} µs"),
        ..1e6 => format!("≤{} ms", us / 1e3),
        _ => format!("≤{} s", (us / 1e6).ceil()),
    };
    [
        amount(activity.requests_per_sec),
        or_absent(activity.hit_ratio, percent),
        or_absent(get_p99_us.map(|us| us as f64), latency),
        or_absent(activity.memory_share(), percent),
        amount(activity.items as f64),
        amount(activity.connections as f64),
        amount(activity.evictions_per_sec),
    ]
}

fn draw_detail(frame: &mut Frame, area: Rect, server: &Server) {
    let figures = match &server.figures {
        Ok(figures) => figures,
        Err(error) => {
            let error = Paragraph::new(error.message.as_str()).wrap(Wrap { trim: true });
            return frame.render_widget(error.block(panel(&server.name)), area);
        }
    };
    // The lists of keys have a fixed length, so the plots get all that a larger terminal adds.
    let plots_height = area.height.saturating_sub(HOT_KEYS_MAX as u16 + 2).max(7);
    let [upper, lower] = Layout::vertical([Length(plots_height), Fill(1)]).areas(area);
    let widths = [Fill(1), Length((area.width / 4).max(22)), Length((area.width * 3 / 10).max(24))];
    let [trail, shards, curve] = Layout::horizontal(widths).areas(upper);
    let [by_requests, by_bytes] = Layout::horizontal([Fill(1); 2]).areas(lower);

    let shown = server.trail.iter().take(trail.width.saturating_sub(2).into());
    let peak = amount(shown.clone().max().map_or(0.0, |&peak| peak as f64));
    let plot = Sparkline::default().data(shown).direction(RenderDirection::RightToLeft).cyan();
    frame.render_widget(plot.block(panel(&format!("requests/s, peak {peak}"))), trail);
    draw_lines(
        frame,
        shards,
        "busiest shards",
        shard_lines(figures, shards.width.saturating_sub(13)),
    );
    draw_curve(frame, curve, figures);
    draw_lines(frame, by_requests, "hot keys by requests", hot(&figures.hot_by_requests, amount));
    draw_lines(frame, by_bytes, "hot keys by bytes", hot(&figures.hot_by_bytes, bytes));
}

fn shard_lines(figures: &Figures, bar_width: u16) -> Vec<String> {
    let total = figures.shard_loads.iter().map(|&load| load as f64).sum::<f64>().max(1.0);
    let mut shards: Vec<_> = figures.shard_loads.iter().enumerate().collect();
    shards.sort_by_key(|&(_, load)| std::cmp::Reverse(load));
    let line = |(shard, &load): (usize, &u64)| {
        let share = load as f64 / total;
        format!(
            "{shard:>3} {:>6} {}",
            percent(share),
            "█".repeat((share * f64::from(bar_width)).round() as usize)
        )
    };
    shards.into_iter().map(line).collect()
}

/// As on the status page, the hit ratio goes up and the memory to the right.
fn draw_curve(frame: &mut Frame, area: Rect, figures: &Figures) {
    draw_lines(frame, area, "hit ratio by memory", curve_lines(figures));
    let lines = figures.curve.len() as u16;
    let [_, plot] =
        Layout::vertical([Length(lines + 1), Fill(1)]).areas(area.inner(Margin::new(1, 1)));
    if plot.height < CURVE_HEIGHT_MIN || figures.curve.is_empty() {
        return;
    }
    let points: Vec<_> = figures.curve.iter().map(|it| (it.factor.log2(), it.hit_ratio)).collect();
    let line =
        Dataset::default().marker(Marker::Braille).graph_type(GraphType::Line).data(&points).cyan();
    let memory = Axis::default().bounds([-2.0, 2.0]).labels(["¼×", "1×", "4×"]);
    let hits = Axis::default().bounds([0.0, 1.0]).labels(["0%", "50%", "100%"]);
    frame.render_widget(Chart::new(vec![line]).x_axis(memory).y_axis(hits), plot);
}

fn curve_lines(figures: &Figures) -> Vec<String> {
    let lines = figures.curve.iter().map(|point| {
        let (size, hit_ratio) = (bytes(point.bytes as f64), percent(point.hit_ratio));
        format!("{:>4}× {size:>8} {hit_ratio:>6}", point.factor)
    });
    lines.collect()
}

fn hot(keys: &[HotKey], show: fn(f64) -> String) -> Vec<String> {
    keys.iter().map(|hot| format!("{:>8} {}", show(hot.count as f64), hot.key)).collect()
}

fn draw_lines(frame: &mut Frame, area: Rect, title: &str, lines: Vec<String>) {
    let text = match lines.is_empty() {
        true => Paragraph::new("none reported".dim()),
        false => Paragraph::new(lines.join("\n")),
    };
    frame.render_widget(text.block(panel(title)), area);
}

fn panel(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}
