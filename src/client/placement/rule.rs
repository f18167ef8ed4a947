//! Every way to place keys implements [`Placement`].

/// A rule that gives each key its nodes. [`Builder::placement`](crate::client::Builder::placement) makes
/// one for each list of nodes.
///
/// ```
/// use corecache::client::{Client, Placement};
///
/// /// Sessions have the first node to themselves.
/// struct SessionsApart;
///
/// impl Placement for SessionsApart {
///     fn owners(&self, route: &[u8], _count: usize) -> Vec<usize> {
///         vec![if route.starts_with(b"session:") { 0 } else { 1 }]
///     }
/// }
///
/// let builder = Client::builder(["10.0.0.1", "10.0.0.2"]).placement(|_nodes| SessionsApart);
/// assert_eq!(SessionsApart.owners(b"session:7", 1), [0]);
/// ```
pub trait Placement: Send + Sync + 'static {
    /// One to `count` distinct positions in the list of nodes, the first owner first. `route` is the
    /// key as it is stored, or what it is [routed by](crate::client::Key::routed_by).
    ///
    /// Every client of a pool must give the same answer.
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize>;

    /// The first of [`owners`](Self::owners), for a placement that can find it faster.
    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        let [first] = self.owners(route, 1)[..] else { return None };
        Some(first)
    }
}

impl Placement for Box<dyn Placement> {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        (**self).owners(route, count)
    }

    #[inline]
    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        (**self).first_owner(route)
    }
}
