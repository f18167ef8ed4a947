//! Runs one test body on each I/O driver.

use std::env;
use std::io::{self, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Uring,
    #[cfg(feature = "glommio")]
    Glommio,
    Epoll,
}

impl Driver {
    /// The value of `--io`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            #[cfg(feature = "glommio")]
            Self::Glommio => "glommio",
            Self::Epoll => "epoll",
        }
    }

    /// Runs `test`, or skips it if this driver needs io_uring and the kernel refuses that.
    pub fn run(self, test: fn(Self)) {
        if self != Self::Epoll
            && let Err(error) = io_uring::IoUring::new(2)
        {
            let reason = format!("the kernel refuses io_uring: {error}");
            assert!(env::var_os("CI").is_none(), "CI may not skip: {reason}");
            return skip(&reason);
        }
        test(self);
    }
}

/// Says why a test did not run. The harness would hide an `eprintln!` from a passing test.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let _ = writeln!(io::stderr(), "skipping {test}: {reason}");
}

/// Turns each `fn name(driver: Driver)` into the tests `name::{uring, glommio, epoll}`.
#[macro_export]
macro_rules! on_each_driver {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use $crate::support::driver::Driver;

            #[test]
            fn uring() {
                Driver::Uring.run(super::$test);
            }

            #[cfg(feature = "glommio")]
            #[test]
            fn glommio() {
                Driver::Glommio.run(super::$test);
            }

            #[test]
            fn epoll() {
                Driver::Epoll.run(super::$test);
            }
        }
    )+};
}
