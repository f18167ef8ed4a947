//! Flags that make no settings give an error, or an answer such as the text of `--help`.

/// Why some flags make no [`Config`](super::Config). It displays as one line, or as the text of `--help`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    pub(super) message: String,
    /// `--help` or `--version`: the message is the answer.
    pub(crate) is_answer: bool,
}

impl ConfigError {
    pub(super) fn answer(message: String) -> Self {
        Self { message, is_answer: true }
    }
}

impl From<String> for ConfigError {
    fn from(message: String) -> Self {
        Self { message, is_answer: false }
    }
}
