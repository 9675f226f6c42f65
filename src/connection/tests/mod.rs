//! Tests of whole connections, in memory and with a moved clock.

mod admin;
mod answers;
mod binary;
mod budget;
mod dialogue;
mod expiry;
mod fill;
mod flash;
mod login;
mod meta;
mod packet;
mod pipeline;
mod plain;
mod simulation;
mod stats;
mod suspend;
mod text;
mod tracing;
mod transfers;
mod udp;
