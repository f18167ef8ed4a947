//! `--cluster-listen`: real processes, which find each other and flush together.

mod access;
mod flushes;
mod followers;
mod membership;
mod restarts;
mod site;
