//! Random binary requests.
//!
//! Left out, because memcached loses its place in the stream: a touch with a value, and an unknown
//! opcode with a key or extras.

use crate::generator::Generator;
use crate::request::Side;
use crate::support::packet::{DO_NOT_CREATE, Packet, op};
use crate::tokens::TokenPair;

const COUNTER_OPCODES: [u8; 4] = [op::INCR, op::INCRQ, op::DECR, op::DECRQ];

pub struct BinaryRequest {
    /// The item that the request is about. Empty if there is none.
    pub key: String,
    packet: Packet,
    token: TokenPair,
}

impl BinaryRequest {
    fn keyless(packet: Packet) -> Self {
        Self { key: String::new(), packet, token: TokenPair::same(0) }
    }

    pub fn packet(&self, side: Side) -> Packet {
        self.packet.clone().cas(self.token.of(side))
    }
}

impl Generator {
    pub fn binary_pipeline(&mut self) -> Vec<BinaryRequest> {
        let depth = self.pick(&[1, 1, 2, 4, 8, 30]);
        let mut pipeline = Vec::new();
        for _ in 0..depth {
            let request = self.binary_request();
            // memcached does not pad a counter that an unsent reply holds. A no-op sends them all.
            if COUNTER_OPCODES.contains(&request.packet.opcode) {
                pipeline.push(BinaryRequest::keyless(Packet::new(op::NOOP)));
            }
            pipeline.push(request);
        }
        pipeline
    }

    fn binary_request(&mut self) -> BinaryRequest {
        if self.one_in(25) {
            return BinaryRequest::keyless(self.keyless_packet());
        }
        let key = if self.one_in(10) { "any \r\n\0 byte".to_owned() } else { self.key() };
        let token = if self.one_in(3) { self.token_for(&key) } else { TokenPair::same(0) };
        BinaryRequest { packet: self.keyed_packet(&key), key, token }
    }

    fn keyed_packet(&mut self, key: &str) -> Packet {
        match self.rng.u8(..100) {
            0..30 => {
                let opcodes = [op::SET, op::SETQ, op::ADD, op::ADDQ, op::REPLACE, op::REPLACEQ];
                let extras = [self.client_flags(), self.binary_expiry()];
                Packet::store(self.pick(&opcodes), key, self.value()).words(&extras)
            }
            30..40 => {
                let opcode = self.pick(&[op::APPEND, op::APPENDQ, op::PREPEND, op::PREPENDQ]);
                Packet::keyed(opcode, key).value(self.value())
            }
            40..65 => Packet::keyed(self.pick(&[op::GET, op::GETQ, op::GETK, op::GETKQ]), key),
            65..77 => {
                let opcode = self.pick(&[op::TOUCH, op::GAT, op::GATQ, op::GATK, op::GATKQ]);
                Packet::keyed(opcode, key).words(&[self.binary_expiry()])
            }
            77..93 => {
                let opcode = self.pick(&COUNTER_OPCODES);
                let [delta, start] = [(); 2].map(|()| self.number().parse().expect("a number"));
                let expiry = if self.one_in(3) { DO_NOT_CREATE } else { self.binary_expiry() };
                Packet::counter(opcode, key, delta, start, expiry)
            }
            _ => Packet::keyed(self.pick(&[op::DELETE, op::DELETEQ]), key),
        }
    }

    fn keyless_packet(&mut self) -> Packet {
        match self.rng.u8(..8) {
            0 => Packet::new(self.pick(&[op::FLUSH, op::FLUSHQ])).words(self.pick(&[&[], &[0]])),
            1 => Packet::keyed(op::STAT, self.pick(&["bogus", "reset"])),
            2 => Packet::new(op::SASL_LIST),
            3 => Packet::keyed(self.pick(&[op::SASL_AUTH, op::SASL_STEP]), "PLAIN").value("\0a\0b"),
            4 => Packet::new(self.rng.u8(0x25..)).value(self.value()),
            5 => Packet::new(self.pick(&[0x1b, 0x1f, 0xff])),
            _ => Packet::new(op::NOOP),
        }
    }

    /// The field has no sign, so only a Unix time can be in the past.
    fn binary_expiry(&mut self) -> u32 {
        self.expiry().parse().unwrap_or(2_592_001)
    }

    /// A request with a key or extras that its opcode cannot have.
    pub fn fatal_binary_request(&mut self) -> Packet {
        let mut packet = self.keyed_packet("key1");
        packet.value.truncate(100);
        match self.rng.u8(..5) {
            0 => packet.key.clear(),
            1 => packet.key = vec![b'k'; self.rng.usize(251..1000)],
            2 => packet.extras.extend(vec![0; self.rng.usize(1..40)]),
            3 if !packet.extras.is_empty() => {
                packet.extras.truncate(self.rng.usize(..packet.extras.len()));
            }
            _ => {
                packet.opcode =
                    self.pick(&[op::NOOP, op::VERSION, op::QUIT, op::QUITQ, op::FLUSH, op::FLUSHQ]);
            }
        }
        packet
    }
}
