//! The key spaces of a run with tenants, and how a client logs in to one.

use std::fs;

use tempfile::TempDir;

use crate::wire::binary;

/// An index into [`USERS`].
pub type Space = usize;

/// The first is no tenant. The last is an admin.
pub const USERS: [&str; 3] = ["root", "web", "ops"];
const PASSWORD: &str = "secret";

/// Whether its `flush_all` reaches every space.
pub fn is_admin(space: Space) -> bool {
    USERS[space] != "web"
}

/// Returns the flags that name the files.
pub fn write_files(directory: &TempDir, quota_mebibytes: usize) -> [String; 4] {
    let section = |space: Space| {
        let (name, is_admin) = (USERS[space], is_admin(space));
        format!("[tenants.{name}]\nmemory = {quota_mebibytes}\nadmin = {is_admin}\n")
            + &format!("password = '{PASSWORD}'\n")
    };
    let write = |name: &str, text: String| {
        let path = directory.path().join(name);
        fs::write(&path, text).unwrap();
        path.display().to_string()
    };
    let users = write("users", format!("{}:{PASSWORD}\n", USERS[0]));
    let tenants = write("tenants.toml", (1..USERS.len()).map(section).collect());
    ["-Y".into(), users, "--tenants".into(), tenants]
}

/// The request, and the reply that accepts it.
pub fn login(space: Space, is_binary: bool) -> (Vec<u8>, Vec<u8>) {
    if is_binary {
        return binary::login(USERS[space], PASSWORD);
    }
    let token = format!("{} {PASSWORD}", USERS[space]);
    (format!("set auth 0 0 {}\r\n{token}\r\n", token.len()).into(), b"STORED\r\n".into())
}
