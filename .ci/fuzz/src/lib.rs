//! What the fuzz targets do with an input, and what they check beyond the absence of a panic.

mod case;
pub mod config;
pub mod connection;
pub mod parser;
