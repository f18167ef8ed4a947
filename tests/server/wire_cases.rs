//! The recorded exchanges, on each driver.

use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::support::wire_cases::replay;

crate::on_each_driver!(recorded_cases_get_the_recorded_replies,);

fn recorded_cases_get_the_recorded_replies(driver: Driver) {
    replay(&Server::start(driver));
}
