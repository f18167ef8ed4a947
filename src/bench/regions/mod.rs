//! `corecache-bench regions`: two regions on loopback, each with a node and a bus.

mod bus;
mod cost;
mod lab;
mod lag;

pub use lab::RegionsArgs;

use super::error::Error;
use super::machine::describe_machine;
use super::table::Tables;

pub fn run(args: &RegionsArgs) -> Result<(), Error> {
    let lab = lab::Lab::new(args)?;
    let tables = vec![lag::measure(&lab)?, cost::measure(&lab)?];
    drop(lab);
    super::print(
        &Tables { machine: describe_machine(), servers: Default::default(), tables },
        args.json,
    )
}
