//! The `ringcached` command.

fn main() {}
