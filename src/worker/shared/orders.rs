//! What a client can ask of the process rather than of a core.

use std::sync::{Arc, OnceLock};

/// Set once, with the cause of a failure in one line.
pub type Answer = Arc<OnceLock<Result<(), String>>>;

/// Carried out on the control thread, which may block.
pub enum Order {
    ShutDown { is_graceful: bool },
    RefreshCertificates(Answer),
}
