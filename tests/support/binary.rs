//! A blocking binary-protocol client that panics on a time-out or on a reply it did not expect.

use std::collections::HashMap;
use std::io::Write;
use std::thread;

use super::client::Client;
use super::packet::{Failure, NOT_FOUND, Packet, op};

pub struct BinaryClient {
    pub wire: Client,
}

impl BinaryClient {
    pub fn new(wire: Client) -> Self {
        Self { wire }
    }

    #[track_caller]
    pub fn read(&mut self) -> Packet {
        Packet::read(&mut self.wire)
    }

    /// Sends `requests` and a no-op, and returns every reply that comes before the no-op's.
    #[track_caller]
    pub fn exchange(&mut self, requests: &[Packet]) -> Vec<Packet> {
        const MOST_REPLIES: usize = 100_000;
        let end = Packet::new(op::NOOP).opaque(u32::MAX);
        let bytes = requests.iter().chain([&end]).map(Packet::encode).collect::<Vec<_>>().concat();
        let mut writer = self.wire.socket().try_clone().expect("dup");
        thread::scope(|scope| {
            scope.spawn(move || writer.write_all(&bytes).expect("send the pipeline"));
            let mut replies = Vec::new();
            for _ in 0..MOST_REPLIES {
                match self.read() {
                    reply if reply == end => return replies,
                    reply => replies.push(reply),
                }
            }
            panic!("the server keeps answering");
        })
    }

    /// The only reply to `request`.
    #[track_caller]
    pub fn ask(&mut self, request: &Packet) -> Packet {
        let mut replies = self.exchange(std::slice::from_ref(request));
        assert_eq!(replies.len(), 1, "{request:?} got {replies:?}");
        replies.remove(0)
    }

    #[track_caller]
    pub fn check_silent(&mut self, request: Packet) {
        assert_eq!(self.exchange(&[request]), []);
    }

    #[track_caller]
    pub fn check_fails(&mut self, request: Packet, failure: Failure) {
        assert_eq!(self.ask(&request), request.failure(failure), "for {request:?}");
    }

    /// Checks that `request` succeeds with `value` as its whole body, and returns the new token.
    #[track_caller]
    pub fn check_changes(&mut self, request: Packet, value: &[u8]) -> u64 {
        let reply = self.ask(&request);
        assert_eq!(reply, request.success().value(value).cas(reply.cas), "for {request:?}");
        assert!(reply.cas != 0 && reply.cas != request.cas, "no new token in {reply:?}");
        reply.cas
    }

    /// Runs a storage command that must succeed, and returns the new token.
    #[track_caller]
    pub fn store(&mut self, request: Packet) -> u64 {
        self.check_changes(request, b"")
    }

    #[track_caller]
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> u64 {
        self.store(Packet::store(op::SET, key, value))
    }

    #[track_caller]
    pub fn check_value(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let get = Packet::keyed(op::GET, key);
        let reply = self.ask(&get);
        assert_eq!(reply, get.success().words(&[0]).value(value).cas(reply.cas));
    }

    #[track_caller]
    pub fn check_absent(&mut self, key: &str) {
        self.check_fails(Packet::keyed(op::GET, key), NOT_FOUND);
    }

    /// The names and values of a stats page, which must end in an empty packet.
    #[track_caller]
    pub fn stats(&mut self, page: &str) -> HashMap<String, String> {
        let request = Packet::keyed(op::STAT, page);
        let mut replies = self.exchange(std::slice::from_ref(&request));
        assert_eq!(replies.pop(), Some(request.success()), "the end of stats {page}");
        let text = |bytes| String::from_utf8(bytes).expect("UTF-8");
        let stat = |reply: Packet| {
            assert!(!reply.key.is_empty(), "an early end of stats {page}");
            assert_eq!(reply, request.success().key(&reply.key).value(&reply.value));
            (text(reply.key), text(reply.value))
        };
        replies.into_iter().map(stat).collect()
    }
}
