//! Hash tags: a part of the key that decides its place.

use super::rule::Placement;

pub struct Tagged {
    pub placement: Box<dyn Placement>,
    pub tag: [u8; 2],
}

impl Tagged {
    pub fn parse_tag(text: &str) -> Result<[u8; 2], String> {
        text.as_bytes().try_into().map_err(|_| "expected two characters, such as \"{}\"".into())
    }

    /// What stands between the first opening byte and the next closing one, unless that is nothing.
    fn part<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let rest = memchr::memchr(self.tag[0], key).map_or(&[][..], |at| &key[at + 1..]);
        match memchr::memchr(self.tag[1], rest) {
            Some(end @ 1..) => &rest[..end],
            _ => key,
        }
    }
}

impl Placement for Tagged {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        self.placement.owners(self.part(route), count)
    }

    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        self.placement.first_owner(self.part(route))
    }
}
