//! Turns the command line and the environment into a validated request, and dispatches it.

pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
