use std::process::ExitCode;

fn main() -> ExitCode {
    // First, because a library that finds no provider installed may pick its own, or panic.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    pg_tide::cli::main()
}
