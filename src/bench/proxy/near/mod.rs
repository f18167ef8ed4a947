//! What the near cache saves, and what the change feed and encryption cost.

mod copies;
mod feed;
mod through;

use std::path::Path;

use super::Lab;
use crate::bench::error::Error;
use crate::bench::table::Table;

pub fn measure(lab: &Lab, corecache: &Path) -> Result<Vec<Table>, Error> {
    let [loads, delay] = through::measure(lab, corecache)?;
    Ok(vec![loads, delay, feed::measure(lab)?, copies::measure(lab)?])
}
