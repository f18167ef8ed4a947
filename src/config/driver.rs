//! A driver is the way in which the server does its input and output.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Driver {
    Uring,
    Glommio,
    Epoll,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "uring",
            Self::Glommio => "glommio",
            Self::Epoll => "epoll",
        })
    }
}
