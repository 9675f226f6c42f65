"""The flash tier on real file systems, each in a small image that the test makes and mounts."""

import os
import warnings

import pytest

from support import attempt, client, run, wait_until

MB = 1 << 20
VALUE = b"v" * 100_000
MKFS = {"xfs": ["mkfs.xfs", "-q"], "btrfs": ["mkfs.btrfs", "-q"], "ext4": ["mkfs.ext4", "-q"]}


@pytest.fixture
def mount(tmp_path, cleanup):
    def needs(*command):
        done = attempt(*command)
        if done.returncode != 0:
            reason = f"NOT TESTED: this system refuses {command}: {done.stderr}"
            warnings.warn(reason, stacklevel=2)
            pytest.skip(reason)
        return done.stdout.strip()

    def mount(kind, options="rw", sector_bytes=512):
        image, folder = tmp_path / "image", tmp_path / "mounted"
        with image.open("wb") as file:
            file.truncate(320 * MB)
        folder.mkdir()
        device = needs("losetup", "--find", "--show", f"--sector-size={sector_bytes}", image)
        cleanup.callback(image.unlink)
        cleanup.callback(run, "losetup", "--detach", device)
        run(*MKFS[kind], *(["-b", f"size={sector_bytes}"] if sector_bytes > 4096 else []), device)
        needs("mount", "-o", options, device, folder)
        cleanup.callback(run, "umount", "--lazy", folder)
        return folder

    return mount


@pytest.fixture
def serve(launch):
    """Starts a server, and waits until it has opened its files."""

    def serve(*flags):
        node = launch(*flags)
        wait_until(lambda: "listening on" in node.log())
        return node

    return serve


def flags_to_fill(folder):
    """Returns the flags for a flash file that leaves only 8 MB of the disk free."""
    system = os.statvfs(folder)
    megabytes = system.f_bavail * system.f_frsize // MB - 8
    return ["-m", "8", "-o", f"ext_path={folder}/flash:{megabytes}m"]


def check_values_return(node, count=200):
    cache = client(node.port)
    assert all(cache.set(f"key{n}", VALUE) for n in range(count))
    assert all(cache.get(f"key{n}") == VALUE for n in range(count - 200, count))
    stats = cache.stats()
    assert stats[b"get_extstore"] > 0 and stats[b"extstore_io_errors"] == 0


def test_a_file_that_nearly_fills_xfs_opens_again_and_its_holes_are_filled(mount, serve):
    folder = mount("xfs")
    flags, file = flags_to_fill(folder), folder / "flash"
    serve(*flags).stop()
    run("fallocate", "--punch-hole", "--offset", 64 * MB, "--length", 16 * MB, file)
    node = serve(*flags)
    assert file.stat().st_blocks * 512 >= file.stat().st_size
    assert "direct IO" not in node.log()
    check_values_return(node)


def test_btrfs_overwrites_the_file_in_place_or_is_warned_of(mount, serve):
    folder = mount("btrfs")
    (folder / "old").write_bytes(bytes(4096))
    assert "on each write" in serve("-o", f"ext_path={folder}/old:8m").log()
    node = serve("-m", "8", "-o", f"ext_path={folder}/flash:64m")
    assert "C" in run("lsattr", folder / "flash").split()[0]
    assert "on each write" not in node.log()
    check_values_return(node, count=1000)


@pytest.mark.parametrize(
    ("disk", "warning"),
    [(("ext4", "data=journal"), "allows no direct IO"), (("xfs", "rw", 16384), "units of 16 KB")],
)
def test_a_disk_without_usable_direct_io_is_warned_of_and_works(mount, serve, disk, warning):
    node = serve("-m", "8", "-o", f"ext_path={mount(*disk)}/flash:64m")
    assert warning in node.log()
    check_values_return(node)
