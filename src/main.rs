//! The `sis` program.

fn main() -> std::process::ExitCode {
    sis::main()
}
