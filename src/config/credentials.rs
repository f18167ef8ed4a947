//! User names and passwords.

#[derive(Debug, Clone)]
pub struct Credentials;

impl Credentials {
    pub fn accept(&self, _user: &[u8], _password: &[u8]) -> bool {
        false
    }
}
