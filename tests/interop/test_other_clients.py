"""Runs the PHP, Ruby, Perl and Java programs of clients/.

Each program that tests commands prints "ok" after its last check.
"""

import pytest

from support import CLIENTS, client, run

SPYMEMCACHED = "/usr/share/java/spymemcached.jar"


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_php_memcached_works(server, protocol):
    assert run("php", CLIENTS / "commands.php", server.port, protocol) == "ok\n"


def test_php_memcached_lists_all_keys(server):
    items = {f"key{n}": bytes(10 ** (n % 6)) for n in range(200)}
    client(server.port).set_many(items)
    assert sorted(run("php", CLIENTS / "all_keys.php", server.port).split()) == sorted(items)


@pytest.mark.parametrize("binary_protocol", ["Off", "On"])
def test_php_keeps_a_session_from_one_process_to_the_next(server, binary_protocol):
    def visit(*action):
        return run(
            "php",
            "-dsession.save_handler=memcached",
            f"-dsession.save_path={server.address}",
            f"-dmemcached.sess_binary_protocol={binary_protocol}",
            CLIENTS / "session.php",
            *action,
        )

    assert [visit(), visit(), visit("destroy"), visit()] == ["1", "2", "3", "1"]
    assert client(server.port).get("memc.sess.key.visitor") == b"visits|i:1;"


def test_dalli_works(server):
    assert run("ruby", CLIENTS / "commands.rb", server.address) == "ok\n"


@pytest.mark.parametrize("module", ["Cache::Memcached", "Cache::Memcached::Fast"])
def test_perl_client_works(server, module):
    assert run("/usr/bin/perl", CLIENTS / "commands.pl", server.address, module) == "ok\n"


@pytest.fixture(scope="module")
def class_path(tmp_path_factory):
    classes = tmp_path_factory.mktemp("classes")
    run("javac", "-cp", SPYMEMCACHED, "-d", classes, CLIENTS / "Commands.java")
    return f"{SPYMEMCACHED}:{classes}"


@pytest.mark.parametrize("protocol", ["TEXT", "BINARY"])
def test_spymemcached_works(server, class_path, protocol):
    assert run("java", "-cp", class_path, "Commands", server.address, protocol) == "ok\n"
