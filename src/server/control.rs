//! The control thread: what a client may ask for, but a core must not wait for.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use crate::config::{Passwords, Roster};
use crate::io::Wiring;
use crate::worker::Order;

const ORDERS_MAX: usize = 16;

#[derive(Default)]
struct Shutdown {
    callback: Option<Box<dyn FnOnce() + Send>>,
    is_ordered: bool,
    /// The first order was a plain `shutdown`, which keeps nothing.
    is_abrupt: bool,
}

/// Dropping it stops the cores and ends the thread.
pub struct Control {
    wiring: Arc<Wiring>,
    orders: SyncSender<Order>,
    shutdown: Arc<Mutex<Shutdown>>,
    thread: Option<JoinHandle<()>>,
}

pub fn channel() -> (SyncSender<Order>, Receiver<Order>) {
    mpsc::sync_channel(ORDERS_MAX)
}

impl Control {
    pub fn start(
        wiring: &Arc<Wiring>,
        orders: SyncSender<Order>,
        inbox: Receiver<Order>,
    ) -> io::Result<Self> {
        let shutdown = Arc::<Mutex<Shutdown>>::default();
        let thread = thread::Builder::new().name("control".into()).spawn({
            let (wiring, shutdown) = (wiring.clone(), shutdown.clone());
            move || obey(&wiring, &inbox, &shutdown)
        })?;
        Ok(Self { wiring: wiring.clone(), orders, shutdown, thread: Some(thread) })
    }

    /// A client may have been quicker than the caller, and then the callback runs at once.
    pub fn on_shutdown(&self, callback: impl FnOnce() + Send + 'static) {
        let mut shutdown = self.shutdown.lock().unwrap_or_else(PoisonError::into_inner);
        if shutdown.is_ordered { callback() } else { shutdown.callback = Some(Box::new(callback)) }
    }

    pub fn was_shut_down_abruptly(&self) -> bool {
        self.shutdown.lock().unwrap_or_else(PoisonError::into_inner).is_abrupt
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.wiring.stop_cores();
        // Any order makes the thread see that the server is stopping.
        let _ = self.orders.send(Order::ShutDown { is_graceful: true });
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn obey(wiring: &Wiring, inbox: &Receiver<Order>, shutdown: &Mutex<Shutdown>) {
    for order in inbox.iter().take_while(|_| !wiring.is_stopping()) {
        match order {
            Order::RefreshCertificates(answer) => {
                let _ = answer.set(refresh_certificates(wiring));
                wiring.wake_cores();
            }
            Order::ShutDown { is_graceful } => {
                let mut shutdown = shutdown.lock().unwrap_or_else(PoisonError::into_inner);
                shutdown.is_abrupt |= !shutdown.is_ordered && !is_graceful;
                shutdown.is_ordered = true;
                match shutdown.callback.take() {
                    Some(callback) => callback(),
                    None => wiring.stop_cores(),
                }
            }
        }
    }
}

/// Logs the result. Open connections keep what they started with.
pub fn refresh_certificates(wiring: &Wiring) -> Result<(), String> {
    let facts = &wiring.shared.facts;
    if facts.config.tls.is_none() {
        log::info!("no certificates to reload: TLS is off");
        return Err("TLS is off".into());
    }
    if let Err(error) = wiring.certificates.refresh(&facts.config) {
        keep_old(wiring, "certificates", &error);
        return Err(error);
    }
    let now = wiring.timebase.elapsed().as_secs() as u32;
    facts.certificates_read_at.store(now, Ordering::Relaxed);
    facts.certificate_expires_at.store(wiring.certificates.expires_at(), Ordering::Relaxed);
    log::info!("certificates reloaded");
    Ok(())
}

/// Logs the result.
pub fn reload_passwords(wiring: &Wiring) {
    let config = &wiring.shared.facts.config;
    let check = |passwords: Passwords| {
        let Some(name) = wiring.shared.tenant_names().find(|it| passwords.has_user(it)) else {
            return Ok(passwords);
        };
        // The tenants are read next, and may no longer have the name.
        let leaves = config.tenants.as_ref().is_some_and(|(path, _)| {
            Roster::read_again(path, config.memory_bytes, config.threads, &passwords).is_ok()
        });
        if leaves { Ok(passwords) } else { Err(format!("{name} is the name of a tenant")) }
    };
    match wiring.shared.passwords().read_again().and_then(check) {
        Ok(passwords) if passwords.are_needed() => {
            passwords.warnings().iter().for_each(|line| log::warn!("{line}"));
            wiring.shared.replace_passwords(passwords);
            log::info!("passwords reloaded");
        }
        Ok(_) => {}
        Err(error) => keep_old(wiring, "passwords", &error),
    }
}

/// Logs the result.
pub fn reload_tenants(wiring: &Wiring) {
    let config = &wiring.shared.facts.config;
    let Some((path, _)) = &config.tenants else { return };
    let passwords = wiring.shared.passwords();
    let roster = Roster::read_again(path, config.memory_bytes, config.threads, &passwords);
    let warnings = roster.iter().flat_map(|it| it.warnings(&config.listeners, config.tls.as_ref()));
    warnings.for_each(|line| log::warn!("{line}"));
    match roster.and_then(|roster| wiring.shared.replace_tenants(roster)) {
        Ok(()) => log::info!("tenants reloaded"),
        Err(error) => keep_old(wiring, "tenants", &error),
    }
    wiring.wake_cores();
}

fn keep_old(wiring: &Wiring, what: &str, cause: &str) {
    wiring.shared.facts.failed_reloads.fetch_add(1, Ordering::Relaxed);
    log::warn!("keeping the old {what}: {cause}");
}
