//! `top`.

use corecache::internal::ctl::{Dashboard, Page, Reading};
use ratatui::backend::TestBackend;
use serde_json::Value;

use crate::scripted::{USUAL, dead_server};
use crate::support::time::wait_until;
use crate::tool::{Terminal, assert_holds, ctl, server};

fn page(stats: &str) -> Page {
    let pairs = stats.split_whitespace().filter_map(|stat| stat.split_once('='));
    Page(pairs.map(|(name, value)| (name.into(), value.into())).collect())
}

/// `secs` after a start of fast gets, it has served 2,000 slower ones a second, of which 75% hit.
fn reading(secs: u64) -> Reading {
    let (gets, old) = (secs * 2000, 1_000_000);
    let general = format!("get_hits={} get_misses={} {USUAL}", old + gets * 3 / 4, gets / 4);
    let all = old + gets;
    let curve = ["0.25", "0.5", "1", "2", "4"].iter().zip(5..).map(|(factor, tenths)| {
        format!("{factor}:bytes={} {factor}:hit_ratio=0.{tenths} ", 1_u64 << (23 + tenths))
    });
    Reading {
        at_unix_ms: secs * 1000,
        general: page(&general),
        latency: page(&format!("get:count={all} get:le_10us={old} get:le_250us={all}")),
        mrc: page(&curve.collect::<String>()),
        hotkeys: page(
            "requests:1:key=user%3A1 requests:1:count=1500 requests:2:key=%1B%5B2J%FF \
             requests:2:count=7 bytes:1:key=video bytes:1:count=3145728",
        ),
        shards: page(&format!("0:load={} 1:load={}", old + gets / 4, gets * 3 / 4)),
    }
}

/// With each run of spaces as one.
fn screen(dashboard: &Dashboard, width: u16, height: u16) -> String {
    let mut terminal = ratatui::Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| dashboard.draw(frame)).unwrap();
    let screen = terminal.backend().to_string();
    screen.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

fn pool() -> Dashboard {
    let mut dashboard = Dashboard::new(["a", "b", "c"].map(String::from).into());
    for secs in [0, 2] {
        let memcached = Reading { general: reading(secs).general, ..Reading::default() };
        let memcached = Reading { at_unix_ms: secs * 1000, ..memcached };
        dashboard.update(vec![Ok(reading(secs)), Ok(memcached), Err("no answer".into())]);
    }
    dashboard
}

#[test]
fn shows_the_last_interval_of_each_server_and_the_pool() {
    let screen = screen(&pool(), 80, 24);
    for part in [
        "2 of 3 up",
        "> a 2.00k 75.0% ≤250 µs 50.0% 0 100 0",
        "b 2.00k 75.0% - 50.0% 0 100 0",
        "c down",
        "pool 4.00k 75.0% - 50.0% 0 200 0",
        "requests/s, peak 2.00k",
        "1 75.0% ███████",
        "2× 2 GiB 80.0%",
        "1.50k user:1",
        "7 \\x1b[2J\\xff",
        "3 MiB video",
    ] {
        assert_holds(&screen, part);
    }
}

#[test]
fn a_large_terminal_is_filled_and_the_curve_rises_with_the_hit_ratio() {
    let mut terminal = ratatui::Terminal::new(TestBackend::new(200, 60)).unwrap();
    terminal.draw(|frame| pool().draw(frame)).unwrap();
    let screen = terminal.backend().to_string();
    let rows_with = |text: &'static str| {
        screen.lines().enumerate().filter(move |it| it.1.contains(text)).map(|it| it.0)
    };
    assert_eq!(rows_with("hot keys by requests").next(), Some(48));
    assert!(
        rows_with("█").count() > 30 && rows_with("100%").next() < rows_with("│0% ").next(),
        "{screen}"
    );
    let dots = screen
        .lines()
        .filter_map(|line| line.chars().position(|it| ('\u{2801}'..='\u{28ff}').contains(&it)));
    let columns = Vec::from_iter(dots);
    assert!(columns.len() > 8 && columns.iter().rev().is_sorted(), "{screen}");
}

#[test]
fn the_details_follow_the_selection() {
    let mut dashboard = pool();
    dashboard.select(1);
    assert_eq!(screen(&dashboard, 80, 24).matches("none reported").count(), 4);
    dashboard.select(5);
    assert_holds(&screen(&dashboard, 80, 24), "no answer");
}

#[test]
fn a_restart_shows_the_rates_since_then() {
    let mut dashboard = Dashboard::new(vec!["a".into()]);
    dashboard.update(vec![Ok(reading(1))]);
    let general = page("uptime=2 get_hits=10 get_misses=10");
    dashboard.update(vec![Ok(Reading { at_unix_ms: 4000, general, ..Reading::default() })]);
    assert_holds(&screen(&dashboard, 80, 24), "> a 10 50.0%");
}

#[test]
fn fits_any_terminal_and_scrolls_to_the_selection() {
    let mut dashboard = Dashboard::new((0..100).map(|number| format!("s{number}")).collect());
    dashboard.update(vec![Ok(reading(1)); 100]);
    dashboard.select(99);
    assert_holds(&screen(&dashboard, 80, 24), "> s99 ");
    for (width, height) in [(1, 1), (2, 40), (200, 2), (30, 8)] {
        assert_eq!(screen(&dashboard, width, height).lines().count(), usize::from(height));
    }
}

#[test]
fn runs_on_a_terminal_and_restores_it() {
    let (server, dead) = (server(""), dead_server());
    let mut terminal = Terminal::start(&format!("-s {},{dead} top", server.address));
    terminal.wait_for("busiest");
    terminal.press("j");
    terminal.wait_for("refused");
    terminal.press("q");
    assert_holds(&terminal.finish(), "\x1b[?1049l");
    ctl(format!("-s {dead} top")).fails_with("needs a terminal");
}

#[test]
fn prints_a_line_of_json_for_each_reading() {
    let server = server("");
    let mut client = server.connect();
    client.set("hot%", "v");
    wait_until("top names the hot key", || {
        client.check("mg hot%\r\n".repeat(1000), "HD\r\n".repeat(1000));
        let text =
            ctl(format!("-s {} top --json --count 2 --interval 10ms", server.address)).text(0);
        let lines: Vec<Value> = text.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
        assert_eq!(lines.len(), 2);
        let first = &lines[0]["servers"][0];
        assert_eq!(first["hit_ratio"], 1.0);
        assert_eq!(first["shard_loads"].as_array().unwrap().len(), 2);
        first["hot_by_requests"][0]["key"] == "hot%" && first["get_p99_us"].is_u64()
    });
}
