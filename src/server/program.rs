//! The `corecache` program: flags in, signals waited for, an exit code out.

use std::io::Write;
use std::process::ExitCode;
use std::sync::mpsc::{self, Sender};

use super::activation::Inherited;
use super::announce::{self, PidFile};
use super::daemon::{self, Daemon, Side};
use super::exit::{self, EXIT_IO_ERROR, Failure, cannot, os_error, stop_on_panic, usage};
use super::flash::FlashRun;
use super::{Server, limits};
use crate::config::{Config, Tls};
use crate::io::tls;
use crate::logging;
use crate::restart::MemoryFile;
use crate::sys::{self, Signals};

enum Event {
    Reload,
    /// With its cause, for the log.
    Stop(&'static str),
    /// SIGINT, which as in memcached saves nothing.
    Interrupt,
}

pub fn main() -> ExitCode {
    exit::conclude("corecache", run())
}

fn run() -> Result<u8, Failure> {
    let inherited = Inherited::from_environment().map_err(os_error)?;
    let mut config = match Config::from_args(std::env::args_os().skip(1)) {
        Ok(config) => config,
        Err(answer) if answer.is_answer => {
            let _ = write!(std::io::stdout(), "{answer}");
            return Ok(0);
        }
        Err(error) => return Err(usage(error)),
    };
    inherited.check(config.listeners.iter().map(|it| &it.address)).map_err(usage)?;
    if config.process.only_checks {
        check(&config)?;
    } else if let Some(restart) = config.restart.as_ref().filter(|_| config.process.only_rekeys) {
        start_log(&config)?;
        MemoryFile::rekey(restart).map_err(os_error)?;
        log::info!("{:?} is now under the first key", restart.path);
    } else if !config.process.is_daemon {
        serve(config, inherited, None)?;
    } else {
        match daemon::fork(&mut config).map_err(cannot("run as a daemon"))? {
            Side::Parent(code) => {
                return code.ok_or_else(|| os_error("a signal ended the daemon as it started"));
            }
            Side::Child(daemon) => serve(config, inherited, Some(daemon))?,
        }
    }
    Ok(0)
}

fn check(config: &Config) -> Result<(), Failure> {
    let is_there = |path: &std::path::PathBuf| !config.process.unchecked.contains(path);
    if config.tls.iter().flat_map(Tls::files).all(is_there) {
        tls::check(config).map_err(usage)?;
    }
    let restart = config.restart.as_ref().filter(|restart| is_there(&restart.path));
    restart.filter(|it| it.has_all_keys).map(MemoryFile::check).transpose().map_err(usage)?;
    let mut flash = config.flash.clone();
    flash.iter_mut().for_each(|flash| flash.paths.retain(|it| is_there(&it.path)));
    start_log(config)?;
    if let Some(flash) = &flash {
        if let Some(user) = config.process.user.as_ref().filter(|_| sys::is_root()) {
            sys::become_user(user).map_err(cannot("run as the user of -u"))?;
        }
        FlashRun::check(config, flash).map_err(usage)?;
    }
    if let Some(line) = restart.and_then(|it| MemoryFile::lack_of_room(it, config.memory_bytes)) {
        log::warn!("{line}");
    }
    let addresses: Vec<_> = config.listeners.iter().map(|each| each.address.to_string()).collect();
    log::info!("the settings are valid; corecache would listen on {}", addresses.join(", "));
    Ok(())
}

fn serve(config: Config, inherited: Inherited, daemon: Option<Daemon>) -> Result<(), Failure> {
    let signals = Signals::block(&[libc::SIGTERM, libc::SIGINT, libc::SIGUSR1, libc::SIGHUP]);
    // A write beyond `ulimit -f` then fails with an error, and does not kill.
    Signals::block(&[libc::SIGXFSZ]);
    start_log(&config)?;
    stop_on_panic();
    let process = config.process.clone();
    sys::map_long_buffers();
    limits::raise(&config).map_err(os_error)?;
    let mut server =
        Server::start_as(config, inherited, process.user.as_deref()).map_err(os_error)?;
    let (sender, events) = mpsc::channel();
    forward(signals, sender.clone()).map_err(cannot("start a thread"))?;
    server.on_shutdown(move || drop(sender.send(Event::Stop("the shutdown command"))));
    limits::apply(&process);

    let pid_file = process.pid_file.and_then(PidFile::write);
    if let Some(path) = &process.port_file {
        announce::write_ports(path, server.listeners());
    }
    daemon.map(Daemon::detach).transpose().map_err(cannot("leave the terminal"))?;
    announce::notify_systemd("READY=1");

    let (cause, drains) = loop {
        match events.recv().expect("the signal thread never ends") {
            Event::Reload => server.reload(),
            Event::Stop(cause) => break (cause, true),
            Event::Interrupt => {
                server.forget_cache();
                break ("SIGINT", false);
            }
        }
    };
    announce::notify_systemd("STOPPING=1");
    if drains {
        server.drain(|| events.try_iter().any(|it| !matches!(it, Event::Reload)));
    }
    let saved = server.stop();
    drop(server);
    log::info!("corecache stopped on {cause}");
    log::logger().flush();
    // Last, since scripts take its absence to mean that the ports are free.
    drop(pid_file);
    saved.map_err(|message| Failure { message, code: EXIT_IO_ERROR })
}

fn start_log(config: &Config) -> Result<(), Failure> {
    let format = if config.process.only_checks {
        config.log_format.without_time()
    } else {
        config.log_format
    };
    logging::start(config.verbosity, format).map_err(cannot("start the log"))?;
    for (level, line) in &config.notices {
        log::log!(*level, "{line}");
    }
    if let Some(line) = limits::memory_warning(config) {
        log::warn!("{line}");
    }
    Ok(())
}

fn forward(signals: Signals, events: Sender<Event>) -> std::io::Result<()> {
    let next = move || match signals.wait() {
        libc::SIGHUP => Event::Reload,
        libc::SIGINT => Event::Interrupt,
        libc::SIGUSR1 => Event::Stop("SIGUSR1"),
        _ => Event::Stop("SIGTERM"),
    };
    let thread = std::thread::Builder::new().name("signals".into());
    thread.spawn(move || while events.send(next()).is_ok() {}).map(drop)
}
