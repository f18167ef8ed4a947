//! The operator's tool, for corecache and memcached.

fn main() -> std::process::ExitCode {
    corecache::internal::ctl_main()
}
