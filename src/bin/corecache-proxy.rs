fn main() -> std::process::ExitCode {
    corecache::internal::proxy_main()
}
