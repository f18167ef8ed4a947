//! The man page and shell completions, made from the flags.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::flags::{Document, Flags};
use super::options::{TABLE, Treatment};

impl Document {
    pub fn render(self) -> String {
        let mut text = Vec::new();
        let mut complete =
            |shell| clap_complete::generate(shell, &mut Flags::command(), "corecache", &mut text);
        match self {
            Self::Bash => complete(Shell::Bash),
            Self::Zsh => complete(Shell::Zsh),
            Self::Fish => complete(Shell::Fish),
            Self::Man => man_page(&mut text).expect("writing to memory cannot fail"),
        }
        String::from_utf8_lossy(&text).into_owned()
    }
}

fn man_page(out: &mut dyn Write) -> io::Result<()> {
    let man = Man::new(Flags::command());
    man.render_title(out)?;
    man.render_name_section(out)?;
    man.render_synopsis_section(out)?;
    man.render_options_section(out)?;
    let mut roff = Roff::new();
    roff.control("SH", ["EXTENDED OPTIONS"]);
    for (names, treatment) in TABLE {
        let text = match treatment {
            Treatment::Honoured(help, _) => help.to_string(),
            Treatment::Ignored(reason) => format!("Ignored: {reason}"),
            Treatment::Refused(reason) => format!("Refused: {reason}"),
        };
        roff.control("TP", []).text([bold(names.join(", "))]).text([roman(text)]);
    }
    roff.control("SH", ["SIGNALS"]);
    roff.text([roman("SIGTERM, SIGINT and SIGUSR1 stop the server.")]);
    roff.text([roman("With -e, SIGTERM and SIGUSR1 save the cache first.")]);
    roff.text([roman("SIGHUP reloads the TLS certificates.")]);
    roff.to_writer(out)
}
