"""Certificates and keys made with the openssl command, as the usual recipes make them."""

import subprocess

import pytest

from support import TIMEOUT_S, attempt, wait_until

REQUEST = "openssl req -new -subj /CN=localhost -key key"
SIGN = "openssl x509 -req -CA ca -CAkey ca-key -out cert"
ISSUE = f"{REQUEST} | {SIGN} -extfile <(echo subjectAltName=DNS:localhost)"
SELF_SIGN = "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=cache"

# Shell scripts, each of which writes the files `key` and `cert`.
RECIPES = {
    "no extensions": f"openssl genrsa -out key; {REQUEST} | {SIGN}",
    "PKCS#1": f"openssl genrsa -traditional -out key; {ISSUE}",
    "PKCS#8 as RSA": f"openssl genrsa | sed 's/ PRIVATE/ RSA PRIVATE/' >key; {ISSUE}",
    "with text": f"openssl genrsa | openssl pkey -text -out key; {ISSUE} -text",
    "trustout": f"openssl genrsa -out key; {ISSUE} -trustout",
    "addtrust": f"openssl genrsa -out key; {ISSUE} -addtrust serverAuth",
    "from PKCS#12": f"""openssl genrsa -out key; {ISSUE}
        openssl pkcs12 -export -in cert -inkey key -certfile ca -passout pass:x -out both
        openssl pkcs12 -in both -passin pass:x -noenc | tee key >cert""",
    "P-256": f"openssl ecparam -genkey -name prime256v1 -out key; {ISSUE}",
    "P-384": f"openssl ecparam -genkey -name secp384r1 -out key; {ISSUE}",
    "P-521": f"openssl ecparam -genkey -name secp521r1 -out key; {ISSUE}",
    "RSA-2432": f"openssl genrsa -out key 2432; {ISSUE}",
    "compressed point": f"""openssl ecparam -genkey -name prime256v1 |
        openssl ec -conv_form compressed -out key; {ISSUE}""",
    "Ed25519": f"openssl genpkey -algorithm ed25519 -out key; {ISSUE}",
}


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs a script in the test's folder, which holds a certificate authority, `ca`."""
    monkeypatch.chdir(tmp_path)

    def shell(script):
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        subprocess.run(command, check=True, timeout=3 * TIMEOUT_S)

    shell("openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=ca -keyout ca-key -out ca")
    return shell


def versions_served(server, *options):
    def is_served(version):
        command = ("openssl", "s_client", "-quiet", "-verify_return_error", version, *options)
        return attempt(*command, "-connect", server.address, stdin="mn\r\nquit\r\n").stdout

    return [version for version in ("-tls1_2", "-tls1_3") if is_served(version) == "MN\r\n"]


def mutual(launch, shell, trusted):
    """Starts a server that requires client certificates. Its own certificate is the file `own`."""
    shell(f"{SELF_SIGN} -keyout own-key -out own")
    files = f"ssl_chain_cert=own,ssl_key=own-key,ssl_ca_cert={trusted}"
    return launch("-Z", "-o", f"{files},ssl_verify_mode=2")


def versions_admitted(server):
    return versions_served(server, "-CAfile", "own", "-cert", "cert", "-key", "key")


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_server_serves_with(launch, shell, recipe):
    shell(RECIPES[recipe])
    server = launch("-Z", "-o", "ssl_chain_cert=cert,ssl_key=key")
    assert len(versions_served(server, "-CAfile", "ca")) == 2


def test_the_server_serves_with_a_curve_that_is_spelled_out(launch, shell):
    # OpenSSL's client takes such a certificate only if it is self-signed.
    shell("""openssl ecparam -genkey -name prime256v1 -param_enc explicit -out key
        openssl req -x509 -subj /CN=cache -key key -out cert""")
    server = launch("-Z", "-o", "ssl_chain_cert=cert,ssl_key=key")
    assert len(versions_served(server, "-CAfile", "cert")) == 2


@pytest.mark.parametrize("recipe", ["PKCS#1", "P-256", "P-384", "P-521", "Ed25519"])
def test_a_client_is_let_in_with(launch, shell, recipe):
    shell(RECIPES[recipe])
    assert len(versions_admitted(mutual(launch, shell, "ca"))) == 2


def test_a_self_signed_client_is_let_in_only_if_it_is_listed(launch, shell):
    shell(f"{SELF_SIGN} -keyout key -out cert; cat ca cert >listed")
    server = mutual(launch, shell, "listed")
    assert len(versions_admitted(server)) == 2
    shell(f"{SELF_SIGN} -keyout key -out cert")
    assert versions_admitted(server) == []


def test_a_replica_follows_a_primary_with_the_same_self_signed_certificate(launch, shell):
    shell(f"{SELF_SIGN} -keyout key -out cert")
    flags = ("-Z", "-o", "ssl_chain_cert=cert,ssl_key=key,ssl_ca_cert=cert,ssl_verify_mode=2")
    primary = launch("--allow-replicas", *flags)
    replica = launch("--replica-of", primary.address, *flags)
    wait_until(lambda: "copied 0 items" in replica.log())
