use std::process::ExitCode;

fn main() -> ExitCode {
    // First, because a library that finds no provider installed may pick its own, or panic.
    let _ = pg_tide::pg::CRYPTO.as_ref().clone().install_default();
    pg_tide::cli::main()
}
