//! Tests that a panic in a serving thread ends the whole process before anything unwinds, even in a
//! program that only embeds the server.

use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::resource::{Resource, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::common::{Client, PATIENCE};

const IS_CHILD: &str = "RINGCACHED_TEST_CHILD";

/// A logger that panics. Logging is the only way for a test to run its own code in a serving
/// thread.
struct PanickingLogger;

/// Prints a line when it is dropped. It stands for a lock or a buffer that unwinding would release.
struct Witness;

impl Drop for Witness {
    fn drop(&mut self) {
        eprintln!("the thread has unwound");
    }
}

impl log::Log for PanickingLogger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, _: &log::Record) {
        let _witness = Witness;
        panic!("a planted fault");
    }

    fn flush(&self) {}
}

/// Makes a serving thread log a warning that it is out of descriptors, and so panic in the logger.
/// Returns only if the process survives the panic.
fn panic_in_a_serving_thread() {
    let config = ringcached::Config::from_args(["-l", "127.0.0.1:0", "-t", "1", "--io", "epoll"]);
    let server = ringcached::Server::start(config.unwrap()).unwrap();
    let mut client = Client::connect(server.addresses()[0]);
    assert_eq!(client.ask("mn"), "MN");
    let own_thread = std::thread::spawn(|| panic!("the program's own fault"));
    assert!(own_thread.join().is_err());
    log::set_logger(&PanickingLogger).unwrap();
    log::set_max_level(log::LevelFilter::Warn);

    let one_too_many = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, 0, 0).unwrap();
    one_too_many.connect(&server.addresses()[0].into()).unwrap();
    one_too_many.set_read_timeout(Some(PATIENCE)).unwrap();
    Client::over(TcpStream::from(one_too_many)).rest();
}

#[test]
fn a_panic_in_a_serving_thread_aborts_the_process_with_its_message() {
    if std::env::var_os(IS_CHILD).is_some() {
        return panic_in_a_serving_thread();
    }
    let mut this_test = Command::new(std::env::current_exe().unwrap());
    let output = this_test
        .args(["broken_invariant::", "--nocapture"])
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{message}");
    assert!(message.contains("a planted fault"), "{message}");
    assert!(!message.contains("has unwound"), "{message}");
}
