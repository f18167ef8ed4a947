//! The places that systemd makes when it starts the service, and that `--check` cannot see before.

use std::path::Path;

/// What `LoadCredential` puts there.
const CREDENTIALS: &str = "/run/credentials";
/// Those of `packaging/corecache.service`.
const DIRECTORIES: [&str; 2] = ["/run/corecache", "/var/cache/corecache"];

pub fn comes_at_the_start(path: &Path) -> bool {
    let is_absent = |directory: &Path| {
        DIRECTORIES.iter().any(|it| directory == Path::new(it)) && !directory.exists()
    };
    path.starts_with(CREDENTIALS) && !path.exists() || path.parent().is_some_and(is_absent)
}
