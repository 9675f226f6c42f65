//! The replies of every command, in the text, meta and binary protocols.

mod admin;
mod binary;
mod expiry;
mod login;
mod meta;
mod plain;
mod stats;
mod text;
mod tracing;
