//! A load generator for any memcached server.

fn main() -> std::process::ExitCode {
    corecache::internal::bench_main()
}
