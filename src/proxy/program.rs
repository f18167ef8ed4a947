//! The `corecache-proxy` program: flags in, signals waited for, an exit code out.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc;

use super::config::{Flags, Spec};
use super::control::Control;
use super::metrics;
use super::report::Proxy;
use super::worker::Worker;
use crate::config::check_rereadable;
use crate::io::polling::Mode;
use crate::server::exit::{EXIT_USAGE, Failure, cannot, os_error, stop_on_panic, usage};
use crate::server::{exit, notify_systemd};
use crate::sys::Signals;
use crate::{admin, logging};

pub fn main() -> ExitCode {
    exit::conclude("corecache-proxy", run())
}

fn run() -> Result<u8, Failure> {
    let flags = match Flags::try_parse() {
        Ok(flags) => flags,
        Err(answer) => {
            let _ = answer.print();
            return Ok(if answer.use_stderr() { EXIT_USAGE } else { 0 });
        }
    };
    if flags.man {
        return std::io::stdout()
            .write_all(&Flags::man_page())
            .map(|()| 0)
            .map_err(cannot("print"));
    }
    let spec = flags.spec().map_err(usage)?;
    let signals = Signals::block(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP]);
    let format = if flags.check { flags.log_format.without_time() } else { flags.log_format };
    logging::start(flags.verbose.into(), format).map_err(cannot("start the log"))?;
    spec.notices.iter().for_each(|line| log::warn!("{line}"));
    if flags.check {
        let addresses: Vec<_> = spec.doors.iter().map(|door| door.address.to_string()).collect();
        log::info!(
            "the settings are valid; corecache-proxy would listen on {}",
            addresses.join(", ")
        );
        return Ok(0);
    }
    stop_on_panic();
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(cannot("start a runtime"))?;
    let outcome = runtime.block_on(serve(&flags, spec, signals));
    // A plain drop would wait for a name lookup.
    runtime.shutdown_background();
    outcome.map(|()| 0)
}

async fn serve(flags: &Flags, spec: Spec, signals: Signals) -> Result<(), Failure> {
    let polling = Mode::of(flags.busy_poll.map(Duration::from_micros), spec.threads, None);
    let worker =
        |number| Worker::start(number, spec.buffer_bytes / spec.threads, polling).map(Arc::new);
    let workers = (0..spec.threads).map(worker).collect::<Result<_, _>>();
    let proxy = Arc::new(Proxy::new(workers.map_err(cannot("start a thread"))?));
    let mut control = Control::new(proxy.clone());
    control.apply(&spec).await.map_err(os_error)?;
    if let Some(mut address) = spec.metrics {
        let listener = admin::bind(&mut address).and_then(tokio::net::TcpListener::from_std);
        tokio::spawn(metrics::serve(
            listener.map_err(cannot("listen for --metrics"))?,
            proxy.clone(),
        ));
        log::info!("metrics are at http://{address}/metrics");
    }
    let (sender, mut received) = mpsc::channel(1);
    let forward = move || while sender.blocking_send(signals.wait()).is_ok() {};
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(forward)
        .map_err(cannot("start a thread"))?;
    let (version, addresses) = (env!("CARGO_PKG_VERSION"), control.addresses().join(", "));
    log::info!("corecache-proxy {version} listening on {addresses} with {} threads", spec.threads);
    notify_systemd("READY=1");

    while received.recv().await == Some(libc::SIGHUP) {
        let outcome = reload(flags, &spec, &mut control).await;
        proxy.reloads[usize::from(outcome.is_err())].fetch_add(1, Relaxed);
        match outcome {
            Ok(()) => log::info!("reloaded; the addresses are {}", control.addresses().join(", ")),
            Err(cause) => log::error!("keeping the old settings: {cause}"),
        }
    }
    notify_systemd("STOPPING=1");
    let second_signal = async { while received.recv().await == Some(libc::SIGHUP) {} };
    control.stop(tokio::time::timeout(flags.drain_timeout, second_signal)).await;
    log::info!("corecache-proxy stopped");
    Ok(())
}

async fn reload(flags: &Flags, first: &Spec, control: &mut Control) -> Result<(), String> {
    flags.file().map(|path| check_rereadable(path)).transpose()?;
    // Names are looked up, which must not keep connections from being accepted.
    let flags = flags.clone();
    let spec =
        tokio::task::spawn_blocking(move || flags.spec()).await.map_err(|it| it.to_string())??;
    control.apply(&spec).await?;
    spec.notices.iter().for_each(|line| log::warn!("{line}"));
    if (spec.threads, spec.buffer_bytes, spec.metrics)
        != (first.threads, first.buffer_bytes, first.metrics)
    {
        log::warn!("threads, buffer_budget and metrics change only at a restart");
    }
    Ok(())
}
