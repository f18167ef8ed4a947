//! Command lines for a report, which should not give away the directories of this machine.

use std::ffi::OsStr;

pub fn shown_command(words: impl Iterator<Item = impl AsRef<OsStr>>) -> String {
    let shown = |word: &OsStr| -> String {
        let word = word.to_string_lossy();
        let pieces = word.split_inclusive(['=', ',']);
        pieces
            .map(|piece| piece.trim_end_matches('/').rsplit('/').next().unwrap_or(piece))
            .collect()
    };
    words.map(|word| shown(word.as_ref())).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_part_of_each_path_is_left() {
        let words = ["/a/b/server", "-o", "cert=/a/c.pem,key=a/k.pem", "/a/out/"];
        assert_eq!(shown_command(words.iter()), "server -o cert=c.pem,key=k.pem out");
    }
}
