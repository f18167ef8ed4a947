//! Logging in to a server that has passwords.

use std::io::{self, Read, Write};
use std::path::PathBuf;

use super::error::Error;
use crate::client::wire::Login;

pub const WANTED: &str = "the server wants a login; give --user and --password-file";
/// The last two answer a `set`, which is taken for a login.
const TEXT_REFUSALS: [&[u8]; 3] = [
    b"CLIENT_ERROR unauthenticated",
    b"CLIENT_ERROR bad authentication token format",
    b"CLIENT_ERROR authentication failure",
];
const LINE_BYTES_MAX: usize = 1024;
const PASSWORD_VARIABLE: &str = "CORECACHE_BENCH_PASSWORD";

#[derive(clap::Args)]
pub struct LoginArgs {
    /// Log in as this user, with the password of --password-file or $CORECACHE_BENCH_PASSWORD
    #[arg(long, value_name = "NAME", help_heading = "Connections")]
    user: Option<String>,
    /// A file whose first line is the password
    #[arg(long, value_name = "FILE", requires = "user", help_heading = "Connections")]
    password_file: Option<PathBuf>,
}

impl LoginArgs {
    pub fn read(&self) -> Result<Option<Login>, Error> {
        let read = |user: &String| {
            crate::ctl::login(user, self.password_file.as_deref(), PASSWORD_VARIABLE)
        };
        self.user.as_ref().map(read).transpose().map_err(|error| Error::Usage(error.to_string()))
    }
}

pub fn is_wanted_by(reply: &[u8]) -> bool {
    TEXT_REFUSALS.iter().any(|refusal| reply.starts_with(refusal))
}

/// A login is a `set`, which a server that wants none would store. So that one gets none.
pub fn in_text(stream: &mut (impl Read + Write), login: &Login) -> io::Result<()> {
    if is_wanted_by(&ask(stream, b"version\r\n")?)
        && ask(stream, &login.request())? != b"STORED\r\n"
    {
        return Err(io::Error::other(login.refusal()));
    }
    Ok(())
}

/// By SASL PLAIN, unless the server knows no SASL.
pub fn in_binary(stream: &mut (impl Read + Write), login: &Login) -> io::Result<()> {
    const AUTHENTICATE: [u8; 2] = [0x80, 0x21];
    const MECHANISM: &[u8] = b"PLAIN";
    const ACCEPTED_OR_UNKNOWN: [u8; 2] = [0, 0x81];
    let (body, mut header) = ([MECHANISM, &login.plain()].concat(), [0; 24]);
    header[..2].copy_from_slice(&AUTHENTICATE);
    header[3] = MECHANISM.len() as u8;
    header[8..12].copy_from_slice(&(body.len() as u32).to_be_bytes());
    stream.write_all(&[&header[..], &body].concat())?;
    stream.flush()?;
    stream.read_exact(&mut header)?;
    if header[0] != 0x81 {
        return Err(io::Error::other("the server takes no login in the binary protocol"));
    }
    stream.read_exact(&mut vec![0; u16::from_be_bytes([header[10], header[11]]).into()])?;
    match ACCEPTED_OR_UNKNOWN.contains(&header[7]) {
        true => Ok(()),
        false => Err(io::Error::other(login.refusal())),
    }
}

/// Reads no further than the line, since the load takes the stream over.
fn ask(stream: &mut (impl Read + Write), request: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(request)?;
    stream.flush()?;
    let (mut line, mut byte) = (Vec::new(), [0]);
    while byte != *b"\n" && line.len() < LINE_BYTES_MAX {
        stream.read_exact(&mut byte)?;
        line.extend(byte);
    }
    Ok(line)
}
