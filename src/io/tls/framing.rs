//! Follows the records of a TLS stream, since rustls does not say how much of one it holds.

const HEADER_BYTES: usize = 5;

#[derive(Default)]
pub struct Framing {
    /// Of the unfinished record, with its header.
    pub received_bytes: usize,
    /// The last two bytes of the header so far.
    length: u16,
}

impl Framing {
    pub fn follow(&mut self, mut stream: &[u8]) {
        while let [first, ..] = stream {
            let mut step = 1;
            if self.received_bytes < HEADER_BYTES {
                self.length = self.length << 8 | u16::from(*first);
            } else {
                step = stream.len().min(self.record_bytes() - self.received_bytes);
            }
            (self.received_bytes, stream) = (self.received_bytes + step, &stream[step..]);
            if self.received_bytes == self.record_bytes() {
                self.received_bytes = 0;
            }
        }
    }

    fn record_bytes(&self) -> usize {
        HEADER_BYTES + usize::from(self.length)
    }
}

#[test]
fn only_the_unfinished_record_counts() {
    let record =
        |length: u16| [&[23, 3, 3][..], &length.to_be_bytes(), &vec![0; length.into()]].concat();
    let stream = [record(300), record(0), record(1000)].concat();
    for piece_bytes in [1, 7, 400] {
        let mut framing = Framing::default();
        stream[..stream.len() - 1].chunks(piece_bytes).for_each(|piece| framing.follow(piece));
        assert_eq!(framing.received_bytes, 1004);
        framing.follow(&[0]);
        assert_eq!(framing.received_bytes, 0);
    }
}
