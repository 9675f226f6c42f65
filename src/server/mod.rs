//! The server.

mod process;
