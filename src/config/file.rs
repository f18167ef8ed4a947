//! `--config`: a file of flags, in the format of Debian's `/etc/memcached.conf`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::flags::Flags;
use super::text_file::TextFile;

#[derive(Default)]
pub struct ConfigFile {
    pub args: Vec<OsString>,
    pub log_file: Option<PathBuf>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut file = Self::default();
        TextFile::read(path)?.each_line(|line| file.add(line))?;
        Ok(file)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), String> {
        // Debian's scripts hand the lines to a shell, so quotes work as they do there.
        let words = shlex::bytes::split(without_comment(line)).ok_or("a quote is not closed")?;
        let words: Vec<_> = words.into_iter().map(OsString::from_vec).collect();
        match words.as_slice() {
            [name, path] if name == "logfile" => self.log_file = Some(path.into()),
            [name, ..] if name == "logfile" => return Err("logfile takes one path".into()),
            _ if line.starts_with(b"-") => {
                // Alone, so that a fault is found while its line is known.
                match Flags::read(&words) {
                    Err(error) if !error.is_answer => return Err(error.message),
                    Ok(flags) if flags.are_settings() && !words.contains(&"--".into()) => {}
                    _ => return Err("this flag works only on the command line".into()),
                }
                self.args.extend(words);
            }
            // The line is not quoted, in case this is a file of passwords.
            _ => return Err("expected a flag such as -m 64, logfile PATH, or a # comment".into()),
        }
        Ok(())
    }
}

fn without_comment(line: &[u8]) -> &[u8] {
    let start = memchr::memchr_iter(b'#', line).find(|&at| !line[..at].ends_with(b"\\"));
    &line[..start.unwrap_or(line.len())]
}
