"""-Y: the text login, and SASL PLAIN for binary clients, on one port."""

import pytest
from pymemcache.exceptions import MemcacheError

from support import CLIENTS, attempt, client, run


@pytest.fixture
def server(start, tmp_path):
    logins = tmp_path / "logins"
    logins.write_text("alice:wonderland\nbob:builder\n")
    return start("-Y", logins)


def log_in(server, user, password):
    """Returns a client that has logged in, with a set whose value is the user and the password."""
    cache = client(server.port)
    assert cache.set("login", f"{user} {password}")
    return cache


def test_a_text_login_opens_text_and_meta_commands(server):
    assert log_in(server, "alice", "wonderland").set("k", b"v")
    cache = log_in(server, "bob", "builder")
    assert cache.get_many(["k", "login"]) == {"k": b"v"}
    assert cache.raw_command("mg k s") == b"HD s1"


@pytest.mark.parametrize(("user", "password"), [("alice", "builder"), ("eve", "wonderland")])
def test_a_wrong_text_login_is_refused_and_not_logged(server, user, password):
    with pytest.raises(MemcacheError, match="authentication failure"):
        log_in(server, user, password)
    assert password not in server.log()


@pytest.mark.parametrize("command", ["get k", "mg k v", "delete k", "flush_all", "stats"])
def test_nothing_is_served_before_a_login(server, command):
    cache = log_in(server, "alice", "wonderland")
    cache.set("k", b"v")
    with pytest.raises(MemcacheError, match="unauthenticated"):
        client(server.port).raw_command(command)
    assert cache.get("k") == b"v"


@pytest.fixture(params=["dalli", "php"])
def sasl_client(request, server):
    """The command line of a binary client, to which a user and a password can be added."""
    if request.param == "dalli":
        return ["ruby", CLIENTS / "commands.rb", server.address]
    return ["php", CLIENTS / "commands.php", server.port, "binary"]


def test_a_binary_client_logs_in_with_sasl_plain(sasl_client):
    assert run(*sasl_client, "bob", "builder") == "ok\n"


@pytest.mark.parametrize("login", [["bob", "wonderland"], []], ids=["wrong", "none"])
def test_a_binary_client_without_the_password_stores_nothing(server, sasl_client, login):
    assert attempt(*sasl_client, *login).returncode == 1
    assert log_in(server, "bob", "builder").stats()[b"total_items"] == 0
