//! `--cluster-listen`: real processes, which find each other and flush together.

mod access;
mod faults;
mod figures;
mod flushes;
mod followers;
mod membership;
mod namespaces;
mod restarts;
mod site;
mod upgrade;
