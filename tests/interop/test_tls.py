"""TLS as OpenSSL's clients see it: pymemcache through Python's ssl module, and s_client."""

import random
import shutil
import ssl

import pytest
from pymemcache.exceptions import MemcacheError

from nodes import HOST, free_port
from support import attempt, client, run, wait_until

REFUSED = (OSError, MemcacheError)


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """A folder of NAME.crt and NAME.key. The authority `ca` has signed all but `stranger`."""
    folder = tmp_path_factory.mktemp("pki")

    def issue(name, key, *options):
        files = ("-keyout", folder / f"{name}.key", "-out", folder / f"{name}.crt")
        run("openssl", "req", "-x509", "-noenc", "-subj", f"/CN={name}", *key, *files, *options)

    elliptic = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
    leaf = ("-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=IP:{HOST}")
    signed = ("-CA", folder / "ca.crt", "-CAkey", folder / "ca.key")
    issue("ca", elliptic)
    issue("server", elliptic, *leaf, *signed)
    issue("renewed", elliptic, *leaf, *signed)
    issue("rsa", ("-newkey", "rsa:2048"), *leaf, *signed)
    issue("client", elliptic, *leaf, *signed)
    issue("stranger", elliptic, *leaf)
    return folder


@pytest.fixture
def install(pki, tmp_path):
    """Puts a certificate and its key where the server reads them."""

    def install(name):
        for suffix in ("crt", "key"):
            shutil.copy(pki / f"{name}.{suffix}", tmp_path / f"live.{suffix}")

    return install


@pytest.fixture
def start_tls(start, install, tmp_path):
    install("server")
    files = f"ssl_chain_cert={tmp_path}/live.crt,ssl_key={tmp_path}/live.key"
    return lambda *flags: start("-Z", "-o", files, *flags)


@pytest.fixture
def connect(pki):
    def connect(server, identity=None, version=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=pki / "ca.crt")
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.maximum_version = version
        if identity:
            context.load_cert_chain(pki / f"{identity}.crt", pki / f"{identity}.key")
        return client(server.port, tls_context=context)

    return connect


def certificate_name(cache):
    cache.version()
    [[(_, name)]] = cache.sock.getpeercert()["subject"]
    return name


def s_client(server, pki, script, *options):
    trust = ("-CAfile", pki / "ca.crt", "-verify_return_error")
    command = ("openssl", "s_client", "-quiet", "-connect", server.address, *trust, *options)
    return attempt(*command, stdin=script)


@pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])
def test_pymemcache_moves_small_and_large_values(start_tls, connect, version):
    cache = connect(start_tls(), version=ssl.TLSVersion[version])
    sizes = [*range(500), 16_383, 16_384, 16_385, *[900_000] * 8]
    items = {f"key{n}": random.Random(n).randbytes(size) for n, size in enumerate(sizes)}
    assert cache.set_many(items) == []
    assert cache.get_many(items) == items
    assert cache.sock.version() == version.replace("_", ".")


@pytest.mark.parametrize("certificate", ["server", "rsa"])
def test_s_client_gets_every_reply_before_quit_closes(start_tls, pki, install, certificate):
    install(certificate)
    done = s_client(start_tls(), pki, "set k 0 0 2\r\nhi\r\nget k\r\nquit\r\n")
    assert done.stdout == "STORED\r\nVALUE k 0 2\r\nhi\r\nEND\r\n", done.stderr


def test_a_minimum_version_turns_older_clients_away(start_tls, pki):
    server = start_tls("-o", "ssl_min_version=3")
    assert s_client(server, pki, "mn\r\nquit\r\n", "-tls1_3").stdout == "MN\r\n"
    old = s_client(server, pki, "mn\r\nquit\r\n", "-tls1_2")
    assert old.stdout == ""
    assert "alert" in old.stderr


def test_a_plain_client_is_refused_and_stores_nothing(start_tls, connect):
    server = start_tls()
    with pytest.raises(REFUSED):
        client(server.port).set("k", b"plain")
    assert connect(server).get("k") is None


@pytest.mark.parametrize(("mode", "admitted"), [(1, {"client", None}), (2, {"client"})])
def test_client_certificates_are_checked(start_tls, connect, pki, mode, admitted):
    server = start_tls("-o", f"ssl_verify_mode={mode},ssl_ca_cert={pki}/ca.crt")
    for identity in ("stranger", None, "client"):
        if identity in admitted:
            assert connect(server, identity).set("k", b"v")
        else:
            with pytest.raises(REFUSED):
                connect(server, identity).set("intruder", b"v")
    assert connect(server, "client").get("intruder") is None


def test_a_notls_listener_serves_the_same_cache_in_plain_text(start_tls, connect):
    plain_port = free_port()
    server = start_tls("-l", f"notls:{HOST}:{plain_port}")
    assert connect(server).set("k", b"shared")
    assert client(plain_port).get("k") == b"shared"


def test_refresh_certs_changes_the_certificate_for_new_connections(start_tls, connect, install):
    server = start_tls()
    old = connect(server)
    assert certificate_name(old) == "server"
    install("renewed")
    assert certificate_name(connect(server)) == "server"
    assert old.raw_command("refresh_certs") == b"OK"
    # Enough connections to reach every thread.
    assert {certificate_name(connect(server)) for _ in range(16)} == {"renewed"}
    assert certificate_name(old) == "server"


@pytest.mark.parametrize("damage", ["garbage", "another key"])
def test_a_failed_refresh_keeps_the_old_certificate(start_tls, connect, pki, tmp_path, damage):
    server = start_tls()
    if damage == "garbage":
        (tmp_path / "live.crt").write_text("not a certificate")
    else:
        shutil.copy(pki / "client.key", tmp_path / "live.key")
    assert "ERROR" in s_client(server, pki, "refresh_certs\r\nquit\r\n").stdout.upper()
    assert certificate_name(connect(server)) == "server"


def test_a_replica_and_its_primary_check_each_others_certificates(start_tls, launch, connect, pki):
    def replica(identity, authority):
        files = f"ssl_chain_cert={pki}/{identity}.crt,ssl_key={pki}/{identity}.key"
        options = f"{files},ssl_ca_cert={pki}/{authority}.crt"
        return launch("--replica-of", primary.address, "-Z", "-o", options)

    primary = start_tls("--allow-replicas", "-o", f"ssl_ca_cert={pki}/ca.crt,ssl_verify_mode=2")
    value = random.Random(1).randbytes(500_000)
    assert connect(primary, "client").set("key", value)
    copy = connect(replica("client", "ca"))
    wait_until(lambda: copy.get("key") == value)
    for refused in replica("stranger", "ca"), replica("client", "stranger"):
        wait_until(lambda node=refused: "not following" in node.log())
        assert "copying" not in refused.log()
