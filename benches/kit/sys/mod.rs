//! System calls behind safe interfaces: the only `unsafe` code in the kit.
#![allow(unsafe_code)]

mod buffers;
pub mod process;
pub mod ring;
