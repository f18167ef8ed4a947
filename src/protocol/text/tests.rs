use super::*;
use crate::protocol::KEY_BYTES_MAX;

/// The events of `input` fed in pieces of `step` bytes, up to a close.
fn events(input: &[u8], step: usize) -> Vec<String> {
    let mut decoder = Decoder::default();
    let (mut start, mut end) = (0, 0);
    let mut found = Vec::new();
    loop {
        let mut key_buffer = [0; KEY_BYTES_MAX];
        let (used, event) = decoder.decode(&input[start..end], &mut key_buffer, 1024);
        start += used;
        match event {
            Event::Incomplete { .. } if end == input.len() => return found,
            Event::Incomplete { .. } => end = end.saturating_add(step).min(input.len()),
            Event::Skipped => {}
            Event::Get { key, last, .. } => found.push(format!("{} {last}", key.escape_ascii())),
            Event::Request(request) => found.push(request.value.escape_ascii().to_string()),
            Event::Admin(..) | Event::Subscribe(_) | Event::Await(_) | Event::Login { .. } => {
                found.push(format!("{event:?}"))
            }
            Event::Reply(text) => found.push(text.trim_ascii().escape_ascii().to_string()),
            Event::Close(text) | Event::Quit(text) => {
                found.push(format!("close: {}", text.trim_ascii().escape_ascii()));
                return found;
            }
        }
    }
}

#[track_caller]
fn check(input: impl AsRef<[u8]>, expected: &[&str]) {
    for step in [1, 7, usize::MAX] {
        assert_eq!(events(input.as_ref(), step), expected, "in pieces of {step}");
    }
}

#[test]
fn a_key_list_ends_at_its_last_key() {
    check("get a  b \r\ngets c\n", &["a false", "b true", "c true"]);
}

#[test]
fn one_long_key_refuses_the_whole_list() {
    let (longest, long) = ("k".repeat(250), "k".repeat(251));
    check(format!("get a {longest}\r\n"), &["a false", &format!("{longest} true")]);
    check(format!("get {longest} {long} b\r\n"), &["CLIENT_ERROR bad command line format"]);
}

#[test]
fn a_value_may_hold_line_ends() {
    check("set k 0 0 4\r\n\r\n\r\n\r\nmn\r\n", &["\\r\\n\\r\\n", "MN"]);
}

#[test]
fn the_block_of_a_refused_write_is_never_run_as_commands() {
    let bad_format = "CLIENT_ERROR bad command line format";
    check("set k x 0 9\r\nflush_all\r\nmn\r\n", &[bad_format, "MN"]);
    check("ms k 9 !\r\nflush_all\r\nmn\r\n", &[bad_format, "MN"]);
    check("ms k 9 Z\r\nflush_all\r\nmn\r\n", &["CLIENT_ERROR invalid flag", "MN"]);
    check(format!("set k 0 0 2000\r\n{}\r\nmn\r\n", "mn\r\n".repeat(500)), &["", "MN"]);
}

#[test]
fn a_long_line_closes_wherever_it_is_split() {
    let line = |bytes| format!("{}\nmn\r\n", "x".repeat(bytes));
    check(format!("incr{:2048}k 1\r\n", ""), &["close: "]);
    check(line(LINE_BYTES_MAX), &["ERROR", "MN"]);
    check(line(LINE_BYTES_MAX + 1), &["close: "]);
}

#[test]
fn padding_counts_from_2048_spaces_wherever_it_starts() {
    for start in [0, 1, 2046, 2047, 2048, 2049, 5000] {
        for end in ["", "x"] {
            let line = |spaces| format!("{}{}{end}", "x".repeat(start), " ".repeat(spaces));
            assert!(
                !is_padded(line(2047).as_bytes()) && is_padded(line(2048).as_bytes()),
                "{start}"
            );
        }
    }
}

#[test]
fn an_http_request_is_closed_before_its_body() {
    check("POST / HTTP/1.1\r\n\r\nflush_all\r\n", &["close: "]);
}

#[test]
fn the_shortcuts_agree_with_the_general_parser() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut shortcuts = 0;
    for _ in 0..50_000 {
        let key = "k".repeat([1, 7, 8, 20, 250, 251][rng.usize(..6)]);
        let [flags, exptime] = [(); 2].map(|()| rng.u64(..) >> rng.u32(28..64));
        let value = "\r".repeat([0, 9, 960][rng.usize(..3)]);
        let noreply = if rng.bool() { " noreply" } else { "" };
        let opaque = "7".repeat([0, 5, 31, 32][rng.usize(..4)]);
        let words = format!("v q f t s c k l h k q c O{opaque} T{exptime} F{flags} MS MA u");
        let words: Vec<_> = words.split(' ').collect();
        let meta_flags: String =
            (0..rng.usize(..5)).map(|_| format!(" {}", words[rng.usize(..words.len())])).collect();
        let mut input = match rng.u32(..5) {
            3 => format!("mg {key}{meta_flags}\r\n"),
            4 => format!("ms {key} {}{meta_flags}\r\n{value}\r\n", value.len()),
            0 => format!("get {key}\r\n"),
            1 => format!("gets a {key} b c\r\n"),
            _ => format!("set {key} {flags} {exptime} {}{noreply}\r\n{value}\r\n", value.len()),
        }
        .into_bytes();
        for _ in 0..rng.u32(..3) {
            input.insert(rng.usize(..input.len()), b" \r\n\t\x000-\xff"[rng.usize(..8)]);
        }
        let (mut quick, mut general, mut rest) = (Decoder::default(), Decoder::default(), &*input);
        loop {
            let [mut one, mut other] = [[0; KEY_BYTES_MAX]; 2];
            let read = quick.decode_read(rest).map(|(used, read)| (used, read.into()));
            let set =
                || quick.decode_set(rest, 1024).map(|(used, set)| (used, Event::Request(set)));
            let shortcut = read.or_else(set);
            shortcuts += usize::from(shortcut.is_some());
            let found = shortcut.unwrap_or_else(|| quick.decode(rest, &mut one, 1024));
            assert_eq!(found, general.decode(rest, &mut other, 1024), "{}", input.escape_ascii());
            if matches!(found.1, Event::Incomplete { .. }) {
                break;
            }
            rest = &rest[found.0..];
        }
    }
    assert!(shortcuts > 10_000, "{shortcuts}");
}
