//! Who may give which command about the whole server.

use crate::config::Config;
use crate::exchange::SpaceId;
use crate::protocol::{Admin, DumpFormat, StatsPage, watch};

/// An error is the line that refuses the command.
pub fn check(
    command: Admin,
    config: &Config,
    space: SpaceId,
    is_admin: bool,
) -> Result<(), &'static str> {
    check_tenant(command, space, is_admin).and_then(|()| check_flags(command, config))
}

/// No arm is a wildcard, so a new command has to be put on one side.
fn check_tenant(command: Admin, space: SpaceId, is_admin: bool) -> Result<(), &'static str> {
    use StatsPage::*;
    let is_server_wide = match command {
        Admin::Watch(kinds) if kinds & watch::CONNECTIONS != 0 && space != 0 => {
            return Err("CLIENT_ERROR connevents cannot be watched by a tenant");
        }
        Admin::Stats(Settings | Connections | Tenants | Flash | Regions)
        | Admin::TuneFlash(_)
        | Admin::Verbosity(_)
        | Admin::LimitMemory { .. }
        | Admin::ShutDown { .. }
        | Admin::RefreshCertificates => true,
        Admin::Stats(
            General | Slabs | Items | Sizes | Shards | Detail | Latency | HotKeys | MissCurve
            | Cluster,
        )
        | Admin::FlushAll(_)
        | Admin::Invalidate(_)
        | Admin::InvalidateFleet(_)
        | Admin::ListNodes
        | Admin::Position
        | Admin::ResetStats
        | Admin::Detail(_)
        | Admin::Dump(_)
        | Admin::Changes { .. }
        | Admin::Watch(_) => false,
    };
    if is_server_wide && !is_admin {
        Err("CLIENT_ERROR this command needs an admin")
    } else {
        Ok(())
    }
}

fn check_flags(command: Admin, config: &Config) -> Result<(), &'static str> {
    let (is_allowed, refusal) = match command {
        Admin::FlushAll(_) => (config.allows_flush, "CLIENT_ERROR flush_all not allowed"),
        Admin::Invalidate(_) | Admin::InvalidateFleet(_) => {
            (config.allows_flush, "CLIENT_ERROR flush_prefix and flush_tag not allowed")
        }
        Admin::Stats(StatsPage::HotKeys) => {
            (config.allows_dumps, "CLIENT_ERROR stats hotkeys not allowed")
        }
        Admin::LimitMemory { .. } => {
            (config.tenants.is_none(), "MEMLIMIT_ADJUST_FAILED the tenants file divides the memory")
        }
        Admin::Watch(_) => (config.allows_watch, "CLIENT_ERROR watch commands not allowed"),
        Admin::Changes { .. } => {
            (config.allows_watch, "CLIENT_ERROR the change feed is not allowed")
        }
        Admin::ShutDown { .. } => (config.allows_shutdown, "SERVER_ERROR: shutdown not enabled"),
        Admin::Detail(_) | Admin::Stats(StatsPage::Detail) => {
            (config.allows_dumps, "CLIENT_ERROR stats detail not allowed")
        }
        Admin::Dump(dump) => (
            config.allows_dumps,
            match dump.format {
                DumpFormat::Items => "CLIENT_ERROR stats cachedump not allowed",
                DumpFormat::Metadata => "ERROR metadump not allowed",
                DumpFormat::Requests => "ERROR key dump not allowed",
            },
        ),
        _ => return Ok(()),
    };
    if is_allowed { Ok(()) } else { Err(refusal) }
}
