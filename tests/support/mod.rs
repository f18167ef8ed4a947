//! What the black-box tests share: server processes, a blocking client and test data.

pub mod binary;
pub mod client;
pub mod data;
pub mod driver;
#[allow(dead_code, reason = "the server tests need no peer")]
pub mod memcached;
pub mod packet;
pub mod process;
#[allow(dead_code, reason = "the server tests need no proxy")]
pub mod proxy;
pub mod server;
pub mod site;
pub mod time;
pub mod tls;
pub mod wire_cases;
