//! What supervisors and containers rely on: the probe, and the files in deploy/.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use nix::unistd::geteuid;
use tempfile::tempdir;
use yaml_rust2::{Yaml, YamlLoader};

use crate::common::{BINARY, PATIENCE, ServerProcess, run_to_end, wait_until};

/// Runs `--probe`, and returns its message if it fails.
fn probe(target: impl ToString) -> Result<(), String> {
    let output = run_to_end(Command::new(BINARY).args(["--probe", &target.to_string()]));
    match output.status.code() {
        Some(0) => Ok(()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

#[test]
fn the_probe_gets_an_answer_from_every_kind_of_listener() {
    let dir = tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let pem = identity.cert.pem() + &identity.signing_key.serialize_pem();
    fs::write(dir.path().join("server.pem"), pem).unwrap();
    fs::write(dir.path().join("logins"), "ann:secret\n").unwrap();
    for io in ["auto", "epoll"] {
        for options in [
            "-B auto",
            "-B ascii",
            "-B binary",
            "-Y logins",
            "-Y logins -B binary",
            "-Z -o ssl_chain_cert=server.pem",
        ] {
            let mut command = ServerProcess::command(&["-m", "8", "--io", io, "-s", "socket"]);
            let server =
                ServerProcess::spawn(command.args(options.split(' ')).current_dir(dir.path()));
            let address = server.addresses[0];
            assert_eq!(probe(address), Ok(()), "{options}");
            assert_eq!(probe(address.port()), Ok(()), "{options}");
            assert_eq!(
                probe(dir.path().join("socket").display()),
                Ok(()),
                "{options}"
            );
            drop(server);
            // The kernel closes a ring's listeners a little after its process has ended.
            wait_until("the socket refuses connections", || {
                let failure = probe(dir.path().join("socket").display()).unwrap_err();
                failure.contains("refused")
            });
        }
    }
}

#[test]
fn the_probe_fails_on_a_server_that_hangs() {
    let server = ServerProcess::start(&[]);
    let message = server
        .while_stopped(|| probe(server.addresses[0]))
        .unwrap_err();
    assert!(message.contains("within 3s"), "{message}");
}

#[test]
fn the_probe_fails_on_another_kind_of_server() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().take(2).map(Result::unwrap) {
            stream.read_exact(&mut [0; 24]).unwrap();
            stream
                .write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                .unwrap();
        }
    });
    assert!(probe(address).unwrap_err().contains("other than a cache"));
}

/// Returns the two documents of `deploy/kubernetes.yaml`: the Service and the StatefulSet.
fn manifest() -> [Yaml; 2] {
    let documents = YamlLoader::load_from_str(include_str!("../../../deploy/kubernetes.yaml"));
    documents.unwrap().try_into().unwrap()
}

fn port_named(container: &Yaml, name: &Yaml) -> u16 {
    let ports = container["ports"].as_vec().unwrap();
    let port = ports.iter().find(|port| port["name"] == *name).unwrap();
    port["containerPort"].as_i64().unwrap().try_into().unwrap()
}

fn http_get(host: Ipv4Addr, port: u16, path: &str) -> String {
    let mut stream = TcpStream::connect((host, port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request =
        format!("GET {path} HTTP/1.1\r\nHost: {host}:{port}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn the_kubernetes_pod_starts_without_root_passes_its_probes_and_fits_its_limit() {
    let [service, set] = manifest();
    let pod = &set["spec"]["template"]["spec"];
    let container = &pod["containers"][0];

    // The manifest fixes the ports, so the server gets a random loopback address on which they are
    // free.
    let host = Ipv4Addr::new(
        127,
        fastrand::u8(1..),
        fastrand::u8(..),
        fastrand::u8(1..255),
    );
    let variable = format!("$({})", container["env"][0]["name"].as_str().unwrap());
    let expand = |arg: &Yaml| arg.as_str().unwrap().replace(&variable, &host.to_string());
    // Run a copy of the binary, because other users may have no access to the build directory.
    let dir = tempdir().unwrap();
    let program = dir.path().join(container["command"][0].as_str().unwrap());
    assert!(
        Command::new("cp")
            .arg(BINARY)
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = Command::new(program);
    command.args(container["args"].as_vec().unwrap().iter().map(expand));
    assert_eq!(pod["securityContext"]["runAsNonRoot"], Yaml::Boolean(true));
    if geteuid().is_root() {
        let id = |name: &str| -> u32 {
            pod["securityContext"][name]
                .as_i64()
                .unwrap()
                .try_into()
                .unwrap()
        };
        command.uid(id("runAsUser")).gid(id("runAsGroup"));
    }
    let server = ServerProcess::spawn(&mut command);

    for kind in ["livenessProbe", "readinessProbe"] {
        let get = &container[kind]["httpGet"];
        let (port, path) = (
            port_named(container, &get["port"]),
            get["path"].as_str().unwrap(),
        );
        wait_until(kind, || {
            http_get(host, port, path).starts_with("HTTP/1.1 200")
        });
    }

    assert_eq!(service["spec"]["clusterIP"].as_str(), Some("None"));
    assert_eq!(service["metadata"]["name"], set["spec"]["serviceName"]);
    assert_eq!(
        service["spec"]["selector"],
        set["spec"]["template"]["metadata"]["labels"]
    );
    let cache_port = port_named(container, &service["spec"]["ports"][0]["targetPort"]);
    assert_eq!(probe(format!("{host}:{cache_port}")), Ok(()));

    let settings = server.connect().stats("settings");
    let number = |name: &str| settings[name].parse::<u64>().unwrap();
    let limit_mb = (number("maxbytes") >> 20) + number("read_buf_mem_limit") + 24 + 40;
    for kind in ["requests", "limits"] {
        assert_eq!(
            container["resources"][kind]["memory"].as_str(),
            Some(&*format!("{limit_mb}Mi"))
        );
    }
}
