//! `corecache-ctl`: the operator's tool, for corecache and memcached.
//!
//! Only `session` talks to a server, through the client library. `commands` holds the one-shot
//! commands, and `top` and `health` work from each server's `reading`. Whatever a server sends
//! passes through `output` before it is shown.

mod access;
mod cli;
mod commands;
mod error;
mod exit;
mod health;
mod input;
mod output;
mod page;
mod pool;
mod reading;
mod rebalance;
mod session;
mod top;
mod warm;

use std::process::ExitCode;

use cli::{Cli, Command};
use error::Error;
use exit::{FAILED, complain};

pub use access::login;
pub use page::Page;
pub use reading::Reading;
pub use top::Dashboard;
pub use warm::Pace;

pub fn main() -> ExitCode {
    let (format, is_health, result) = match Cli::read() {
        Ok(cli) => (cli.format(), matches!(cli.command, Command::Health(_)), run(&cli)),
        Err(usage) => {
            let _ = usage.print();
            let is_health = std::env::args_os().any(|word| word == "health");
            return if usage.use_stderr() { failure(is_health) } else { ExitCode::SUCCESS };
        }
    };
    match result {
        Ok(code) => code.into(),
        Err(error) => {
            if format == output::Format::Json {
                let _ = output::print_json(&serde_json::json!({ "error": error.to_string() }));
            }
            complain(&error);
            failure(is_health)
        }
    }
}

fn run(cli: &Cli) -> Result<u8, Error> {
    let (pool, format) = (|| cli.pool(), cli.format());
    match &cli.command {
        Command::Get(key) => commands::get(&pool()?, key, format),
        Command::Set(args) => commands::set(&pool()?, args, format),
        Command::Delete(key) => commands::delete(&pool()?, key, format),
        Command::Stats { page } => commands::stats(&pool()?, page, format),
        Command::FlushPrefix { prefix } => {
            commands::flush(&pool()?, "flush_prefix", prefix, format)
        }
        Command::FlushTag { tag } => commands::flush(&pool()?, "flush_tag", tag, format),
        Command::Top(args) => top::run(pool()?, args, format),
        Command::Health(args) => health::run(&pool()?, args, format),
        Command::Rebalance(args) => rebalance::run(&pool()?, args, format),
        Command::Warm(_) if cli.fleet => {
            Err(Error::Local("warm copies one server, and takes no --fleet".into()))
        }
        Command::Warm(args) => warm::run(&cli.access, args, format),
    }
}

/// To a monitoring system, 2 would say that the cache is down.
fn failure(is_health: bool) -> ExitCode {
    if is_health { health::Status::Unknown.exit_code() } else { FAILED }.into()
}
