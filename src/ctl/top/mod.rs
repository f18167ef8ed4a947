//! `top`: the pool, live.

mod dashboard;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::error::Error;
use super::output::{Format, print_json};
use super::pool::Pool;
use super::reading::{Monitor, Reading};
use crate::units::parse_nonzero_duration;
pub use dashboard::Dashboard;
use dashboard::Fault;

const KEY_POLL: Duration = Duration::from_millis(50);

/// The servers' names, and their readings.
type Round = (Vec<String>, Vec<Result<Reading, Fault>>);

#[derive(clap::Args)]
pub struct Args {
    /// The time between readings
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_nonzero_duration)]
    interval: Duration,
    /// Stop after this many readings
    #[arg(long, value_name = "NUMBER", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
}

pub fn run(pool: Pool, args: &Args, format: Format) -> Result<u8, Error> {
    if format == Format::Text && !io::stdout().is_terminal() {
        return Err(Error::Local("top needs a terminal; with --json it prints lines".into()));
    }
    let mut dashboard = Dashboard::new(pool.names());
    let rounds = start_reading(pool, args).map_err(Error::cannot("start a thread"))?;
    if format == Format::Json {
        for (names, readings) in rounds {
            dashboard.set_servers(names);
            dashboard.update(readings);
            if !print_json(&dashboard.json())? {
                break;
            }
        }
        return Ok(0);
    }
    let shown = ratatui::try_init().and_then(|mut it| show(&mut it, &mut dashboard, &rounds));
    let restored = ratatui::try_restore();
    shown.and(restored).map(|()| 0).map_err(Error::cannot("use the terminal"))
}

/// On its own thread, so that a silent server does not freeze the keys.
fn start_reading(mut pool: Pool, args: &Args) -> io::Result<Receiver<Round>> {
    let (sender, rounds) = mpsc::sync_channel(1);
    let (mut monitor, &Args { interval, count }) = (Monitor::new(&pool, true), args);
    thread::Builder::new().spawn(move || {
        let mut due = Instant::now();
        for _ in 0..count.map_or(u64::MAX, u64::from) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            due = Instant::now() + interval;
            // If no node answers, the readings will say so.
            if let Some(Ok(fleet)) = pool.is_fleet().then(|| pool.fleet())
                && fleet.names() != pool.names()
            {
                (monitor, pool) = (Monitor::new(&fleet, true), fleet);
            }
            let round = monitor.read().into_iter().map(|it| it.map_err(Fault::from));
            if sender.send((pool.names(), round.collect())).is_err() {
                return;
            }
        }
    })?;
    Ok(rounds)
}

fn show(
    terminal: &mut DefaultTerminal,
    dashboard: &mut Dashboard,
    rounds: &Receiver<Round>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| dashboard.draw(frame))?;
        let event = loop {
            if event::poll(KEY_POLL)? {
                break Some(event::read()?);
            }
            match rounds.try_recv() {
                Ok((names, readings)) => {
                    dashboard.set_servers(names);
                    dashboard.update(readings);
                    break None;
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
        };
        if let Some(Event::Key(key)) = event {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => dashboard.select(1),
                KeyCode::Up | KeyCode::Char('k') => dashboard.select(-1),
                _ => {}
            }
        }
    }
}
