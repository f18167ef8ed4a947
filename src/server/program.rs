//! The `corecache` program: flags in, signals waited for, an exit code out.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use super::Server;
use crate::config::Config;
use crate::logging;
use crate::sys::Signals;

/// As in `sysexits.h`, which memcached follows.
const EXIT_USAGE: u8 = 64;
const EXIT_SOFTWARE: u8 = 70;
const EXIT_OS_ERROR: u8 = 71;

pub fn main() -> ExitCode {
    let config = match Config::from_args(std::env::args_os().skip(1)) {
        Ok(config) => config,
        Err(answer) if answer.is_answer => {
            let _ = write!(std::io::stdout(), "{answer}");
            return ExitCode::SUCCESS;
        }
        Err(error) => return fail(error, EXIT_USAGE),
    };
    let signals = Signals::block(&[libc::SIGTERM, libc::SIGINT]);
    if let Err(error) = logging::start(config.verbosity) {
        return fail(format_args!("cannot start the log: {error}"), EXIT_OS_ERROR);
    }
    // A server that has lost a shard would leave its clients waiting for ever.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        log::error!(
            "stopping, because {} {}",
            thread.name().unwrap_or("a thread"),
            panic.to_string().replace('\n', " ")
        );
        log::logger().flush();
        std::process::exit(EXIT_SOFTWARE.into());
    }));
    let server = match Server::start(config) {
        Ok(server) => server,
        Err(error) => return fail(error, EXIT_OS_ERROR),
    };
    let signal = if signals.wait() == libc::SIGINT { "SIGINT" } else { "SIGTERM" };
    drop(server);
    log::info!("corecache stopped on {signal}");
    log::logger().flush();
    ExitCode::SUCCESS
}

fn fail(error: impl Display, code: u8) -> ExitCode {
    log::logger().flush();
    let _ = writeln!(std::io::stderr(), "corecache: {error}");
    ExitCode::from(code)
}
