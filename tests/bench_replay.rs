//! `corecache-bench replay` against a mock server.

mod bench_support;

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::Command;

use bench_support::State;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::Value;

/// Returns the report and what the server saw, or else stderr.
fn replay_with(
    trace: &[u8],
    args: &[&str],
    meddle: fn(usize, &mut Vec<u8>) -> bool,
) -> Result<(Value, State), String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("trace"), trace).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let state = bench_support::serve(listener, meddle);
    let output = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["replay", "trace", "--json", "--server", &address])
        .args(args)
        .current_dir(&directory)
        .output()
        .unwrap();
    if !output.status.success() {
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    let state = std::mem::take(&mut *state.lock().unwrap());
    Ok((serde_json::from_slice(&output.stdout).unwrap(), state))
}

fn replay(trace: &[u8], args: &[&str]) -> Result<(Value, State), String> {
    replay_with(trace, args, |_, _| true)
}

fn compressed(text: &[u8]) -> [Vec<u8>; 3] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(text).unwrap();
    let mut xz =
        lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    xz.write_all(text).unwrap();
    [gzip.finish().unwrap(), xz.finish().unwrap(), compress_to_vec(text, CompressionLevel::Fastest)]
}

#[test]
fn each_key_misses_once_whatever_the_pipeline_or_the_line_endings() {
    for trace in ["a\nbb\na\na\nc\n", "\u{feff}a\r\nbb \r\n\r\na\r\na\r\nc"] {
        for pipeline in ["1", "8"] {
            let args = ["--value-size", "9", "--pipeline", pipeline];
            let (report, state) = replay(trace.as_bytes(), &args).unwrap();
            assert_eq!(report["requests"], 5);
            assert_eq!(report["miss_ratio"], 0.6);
            assert_eq!((&report["missed_bytes"], &report["get_bytes"]), (&31.into(), &51.into()));
            assert_eq!(state.items["bb"].len(), 9);
        }
    }
}

#[test]
fn compressed_files_are_read_to_their_last_member_and_refused_when_cut() {
    for member in compressed(b"a\nb\na\n") {
        let (report, _) = replay(&member.repeat(2), &[]).unwrap();
        assert_eq!((&report["requests"], &report["misses"]), (&6.into(), &2.into()));
        let problem = replay(&member[..member.len() - 3], &[]).err().unwrap();
        assert!(problem.contains("cut short"), "{problem}");
    }
}

#[test]
fn a_twitter_trace_brings_its_operations_sizes_and_ttls() {
    let trace = "0,a,1,0,7,get,0\n0,a,1,20,7,set,600\n0,a,1,20,7,gets,0\n0,a,1,0,7,delete,0\n\
                 1,a,1,30,7,get,0\n1,b,c,5,40,7,get,0\n1,d,1,5,7,set,99999999\n1,d,1,1,7,incr,0\n";
    let (report, state) = replay(trace.as_bytes(), &["--ttl", "50", "--speed", "10"]).unwrap();
    assert_eq!([&report["requests"], &report["gets"], &report["misses"]], [8, 4, 3]);
    assert_eq!(state.sets, ["a 60 20", "a 60 30", "b,c~~ 5 40", "d 2592000 5"]);
}

#[test]
fn a_bad_line_is_named() {
    let long = "k".repeat(5000);
    let cases: [(&[u8], &str); 9] = [
        (b"title\n0,a,1,5,7,get,0\n", "trace:2: the first line is a key"),
        (b"a\n\nb \x1b\n", "trace:3: the key \"b \\x1b\" holds a space"),
        (long.as_bytes(), "trace:1: the line is longer"),
        (&long.as_bytes()[..251], "longer than 250 bytes"),
        (b"", "the trace has no requests"),
        (b"\xff\xfea\0", "UTF-16"),
        (b"a,b\n", "use --format keys"),
        (b"0,a,1,5,7,get,0\n0,a,1,5,7,fetch,0\n", "trace:2: unknown operation \"fetch\""),
        (b"0,a,1,-5,7,get,0\n", "trace:1: the value size \"-5\""),
    ];
    for (trace, expected) in cases {
        let problem = replay(trace, &[]).err().unwrap();
        assert!(problem.contains(expected), "{problem}");
    }
    assert_eq!(replay(b"a,b\n", &["--format", "keys"]).unwrap().0["misses"], 1);
}

#[test]
fn a_wrong_value_a_close_or_silence_ends_the_replay() {
    let change = |get, reply: &mut Vec<u8>| {
        if get == 2 {
            reply[50] ^= 1;
        }
        true
    };
    let problem = replay_with(b"a\na\n", &[], change).err().unwrap();
    assert!(problem.contains("wrong value for key \"a\""), "{problem}");

    let problem = replay_with(b"a\n", &[], |_, _| false).err().unwrap();
    assert!(problem.contains("closed"), "{problem}");

    let swallow = |_, reply: &mut Vec<u8>| {
        reply.clear();
        true
    };
    let problem = replay_with(b"a\n", &["--timeout", "100ms"], swallow).err().unwrap();
    assert!(problem.contains("no reply within 100ms"), "{problem}");
}
