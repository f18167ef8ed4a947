fn main() -> std::process::ExitCode {
    corecache::internal::server_main()
}
