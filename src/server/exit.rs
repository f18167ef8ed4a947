//! How the server and the proxy end.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use crate::logging;

/// As in `sysexits.h`, which memcached follows.
pub const EXIT_USAGE: u8 = 64;
pub const EXIT_SOFTWARE: u8 = 70;
pub const EXIT_OS_ERROR: u8 = 71;
pub const EXIT_IO_ERROR: u8 = 74;

pub struct Failure {
    pub message: String,
    pub code: u8,
}

pub fn conclude(program: &str, outcome: Result<u8, Failure>) -> ExitCode {
    log::logger().flush();
    ExitCode::from(outcome.unwrap_or_else(|Failure { message, code }| {
        let _ = std::io::stderr().write_all(logging::last_words(program, &message).as_bytes());
        code
    }))
}

/// A program that has lost a thread would leave its clients waiting for ever.
pub fn stop_on_panic() {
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
}

pub fn usage(error: impl Display) -> Failure {
    Failure { message: error.to_string(), code: EXIT_USAGE }
}

pub fn os_error(error: impl Display) -> Failure {
    Failure { message: error.to_string(), code: EXIT_OS_ERROR }
}

pub fn cannot(action: &str) -> impl FnOnce(std::io::Error) -> Failure {
    move |error| os_error(format_args!("cannot {action}: {error}"))
}
