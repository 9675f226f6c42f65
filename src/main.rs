//! The `ringcached` command.

fn main() -> std::process::ExitCode {
    ringcached::run_command()
}
