//! What SIGHUP does: the files that may change under a running server are read again.

use anyhow::Result;

use super::Server;
use super::process::LogFile;
use crate::config::Config;

/// Reopens the log file, and reloads the certificates, the node list and the logins. Each part is
/// tried even if another fails, and a part that fails keeps its old state.
pub(super) fn reload(config: &Config, server: &Server, log_file: Option<&LogFile>) {
    // Reopen the log first, so that the other outcomes are logged in the new file.
    if let Some(file) = log_file {
        report("log file", file.reopen());
    }
    if let Some(tls) = &server.hub.tls {
        report("certificates", tls.refresh());
    }
    if let Some(discovery) = &server.discovery {
        discovery.reload();
    }
    let logins = &server.service.logins;
    if logins.are_required() {
        let read = config.logins.read();
        report(
            "logins",
            read.map(|new| logins.replace(new.iter().map(|it| it.parts()))),
        );
    }
}

fn report(what: &str, outcome: Result<()>) {
    match outcome {
        Ok(()) => log::info!("reloaded the {what}"),
        Err(error) => log::error!("keeping the old {what}: {error:#}"),
    }
}
