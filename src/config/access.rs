//! How the flags for addresses, protocols, TLS and authentication combine.

use std::net::SocketAddr;

use super::credentials::{PasswordFile, Passwords, Realms};
use super::flags::Flags;
use super::interfaces::Interface;
use super::listeners::{Address, ClientCertificate, Listener, Protocols, Tls};
use super::options::Options;
use super::values::{Port, path_from_environment};

const DEFAULT_PORT: u16 = 11211;

#[derive(Default)]
pub struct Access {
    pub listeners: Vec<Listener>,
    pub tls: Option<Tls>,
    pub passwords: Passwords,
    has_tenants: bool,
    pub warnings: Vec<String>,
}

impl Access {
    pub fn check(flags: &Flags, options: &Options) -> Result<Self, String> {
        let mut access = Self { has_tenants: flags.tenants.is_some(), ..Self::default() };
        access.set_passwords(flags)?;
        access.set_tls(flags, options)?;
        let protocols = access.protocols(flags.protocol.map(Into::into))?;
        match flags.unix_socket.clone() {
            Some(path) => {
                let address = Address::Unix { path, mode: flags.unix_mask };
                access.listeners.push(Listener { address, protocols, tls: None, core: None });
            }
            None => access.add_network(flags, protocols)?,
        }
        access.warn_of_exposure();
        Ok(access)
    }

    fn set_passwords(&mut self, flags: &Flags) -> Result<(), String> {
        if let Some(path) = &flags.auth_file {
            self.passwords.text = Some(match flags.skips(path) {
                true => PasswordFile::unread(path),
                false => {
                    PasswordFile::read(path, Realms::Kept).map_err(|it| format!("-Y: {it}"))?
                }
            });
        }
        if flags.enable_sasl {
            let path = path_from_environment("MEMCACHED_SASL_PWDB");
            self.passwords.sasl = Some(match path {
                Some(path) => PasswordFile::read(&path, Realms::Optional)
                    .map_err(|error| format!("MEMCACHED_SASL_PWDB: {error}"))?,
                // Tenants may always log in by SASL.
                None if self.has_tenants && self.passwords.text.is_none() => return Ok(()),
                None => self.passwords.text.clone().ok_or(
                    "-S needs a file of user:password lines, named by MEMCACHED_SASL_PWDB or -Y; \
                     a Cyrus sasldb is not read",
                )?,
            });
        }
        self.warnings.extend(self.passwords.warnings());
        Ok(())
    }

    fn set_tls(&mut self, flags: &Flags, options: &Options) -> Result<(), String> {
        if !flags.enable_ssl {
            if options.chain.is_some() || options.verify_mode > 0 {
                self.warnings.push("ignoring the ssl_ options: without -Z, TLS is off".into());
            }
            return Ok(());
        }
        let chain = options.chain.clone().ok_or("-Z needs -o ssl_chain_cert=FILE")?;
        if options.tls_minor_min.is_some_and(|minor| minor < 2) {
            self.warnings
                .push("-o ssl_min_version is raised to TLS 1.2, the oldest there is".into());
        }
        if options.verify_mode == 1 && options.client_authorities.is_none() {
            let line = "without -o ssl_ca_cert, a client that shows a certificate is refused";
            self.warnings.push(line.into());
        }
        self.tls = Some(Tls {
            key: options.key.clone().unwrap_or_else(|| chain.clone()),
            chain,
            client_authorities: options.client_authorities.clone(),
            verify_mode: options.verify_mode,
            allows_tls_1_2: options.tls_minor_min != Some(3),
            resumes_sessions: options.resumes_sessions,
        });
        Ok(())
    }

    /// Narrows what was asked for to the protocols on which a client can log in.
    fn protocols(&self, asked: Option<Protocols>) -> Result<Protocols, String> {
        match (&self.passwords.text, &self.passwords.sasl, asked.unwrap_or_default()) {
            (_, _, asked) if self.has_tenants => Ok(asked),
            (Some(_), None, Protocols::Binary) => {
                Err("-Y alone lets no binary client log in; add -S".into())
            }
            (None, Some(_), Protocols::Text) => {
                Err("-S alone lets no text client log in; add -Y".into())
            }
            (Some(_), None, _) => Ok(Protocols::Text),
            (None, Some(_), _) => Ok(Protocols::Binary),
            (_, _, asked) => Ok(asked),
        }
    }

    fn add_network(&mut self, flags: &Flags, protocols: Protocols) -> Result<(), String> {
        let udp_port = flags.udp_port;
        // As in memcached, -U alone moves TCP to its port too.
        let tcp_port = flags.port.unwrap_or(match udp_port {
            Port::Off => Port::On(DEFAULT_PORT),
            port => port,
        });
        if tcp_port == Port::Off && udp_port == Port::Off {
            return Err(
                "-p 0 turns TCP off, and there is no -U or -s; -p -1 picks a free port".into()
            );
        }
        if tcp_port == Port::Off && self.tls.is_some() {
            return Err("-Z needs TCP, which -p 0 turns off".into());
        }
        if udp_port != Port::Off && self.has_passwords() {
            return Err(
                "UDP cannot be authenticated, so -U does not go with -Y or -S, or with --tenants"
                    .into(),
            );
        }
        let interfaces = || flags.listen.iter().flat_map(|list| &list.0);
        for (port, is_tcp) in [(tcp_port, true), (udp_port, false)] {
            let Port::On(port) = port else { continue };
            for interface in interfaces() {
                let protocols = self.protocols(interface.protocols.or(Some(protocols)))?;
                let tls = self.tls_of(interface)?.filter(|_| is_tcp);
                for mut host in interface.hosts.iter().copied() {
                    host.set_port(interface.port.unwrap_or(port));
                    let address = if is_tcp { Address::Tcp(host) } else { Address::Udp(host) };
                    self.add(Listener { address, protocols, tls, core: None }, host.port())?;
                }
            }
        }
        Ok(())
    }

    /// Each core gets a port on the first TCP address, with that listener's settings.
    pub fn add_shard_ports(&mut self, base: u16, cores: usize) -> Result<(), String> {
        let first = self.listeners.iter().find_map(|listener| match listener.address {
            Address::Tcp(address) => Some((address, listener.clone())),
            _ => None,
        });
        let (mut address, model) = first.ok_or("--shard-ports needs a TCP listener")?;
        for core in 0..cores {
            let port = if base == 0 { Ok(0) } else { u16::try_from(usize::from(base) + core) };
            address.set_port(port.map_err(|_| "--shard-ports: the last port is over 65535")?);
            if base != 0
                && self.listeners.iter().any(|other| other.address == Address::Tcp(address))
            {
                return Err(format!("--shard-ports: {address} is also a shared port"));
            }
            self.listeners.push(Listener {
                address: Address::Tcp(address),
                core: Some(core),
                ..model.clone()
            });
        }
        Ok(())
    }

    fn tls_of(&self, interface: &Interface) -> Result<Option<ClientCertificate>, String> {
        match (&self.tls, interface.tls) {
            (None, None) => Ok(None),
            (None, Some(_)) => Err("-l: the notls:, btls: and mtls: prefixes need -Z".into()),
            (Some(_), Some(chosen)) => Ok(chosen),
            (Some(tls), None) => Ok(Some(match tls.verify_mode {
                0 => ClientCertificate::None,
                1 => ClientCertificate::Optional,
                _ => ClientCertificate::Required,
            })),
        }
    }

    fn add(&mut self, listener: Listener, port: u16) -> Result<(), String> {
        match self.listeners.iter().find(|other| port != 0 && other.address == listener.address) {
            None => self.listeners.push(listener),
            Some(other) if *other == listener => {}
            Some(_) => {
                return Err(format!(
                    "-l names {} twice, with different prefixes",
                    listener.address
                ));
            }
        }
        Ok(())
    }

    fn has_passwords(&self) -> bool {
        self.has_tenants || self.passwords.are_needed()
    }

    fn warn_of_exposure(&mut self) {
        let is_loopback = |address: SocketAddr| address.ip().to_canonical().is_loopback();
        let has_passwords = self.has_passwords();
        for Listener { address, tls, .. } in &self.listeners {
            if self.tls.is_some() && !matches!(address, Address::Tcp(_)) {
                self.warnings.push(format!("{address} is not encrypted: -Z covers only TCP"));
            }
            if let Address::Tcp(host) | Address::Udp(host) = *address
                && !is_loopback(host)
                && !has_passwords
                && *tls != Some(ClientCertificate::Required)
            {
                self.warnings.push(format!(
                    "{address} has no authentication: whoever reaches it can read and change the cache"
                ));
            }
        }
    }
}
