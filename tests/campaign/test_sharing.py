"""A campaign's file among editors, backups and other users."""

import multiprocessing
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from gp_acq import Campaign
from tests.campaign.simulators import BOUNDS, forks


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # Other users cannot enter pytest's own.
        yield Path(folder, "campaign.json")


def in_fork(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join()
    return process.exitcode == 0


def is_locked_out(path):
    with pytest.raises(RuntimeError, match="Another process"):
        Campaign(BOUNDS, path=path)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_last_run_can_be_deleted_in_an_editor(path, encoding, newline):
    with Campaign(BOUNDS, path=path) as campaign:
        campaign.tell(campaign.ask(3), [1.0, 2.0, 3.0])
    lines = [line for line in path.read_text().splitlines(True) if '"id": 2' not in line]
    path.write_text("".join(lines), encoding, newline=newline)
    Campaign(BOUNDS, path=path).ask()
    assert Campaign.load(path).Y.tolist() == [[1.0], [2.0]]


def test_a_read_only_file_is_read_but_not_rewritten(path):
    campaign = Campaign(BOUNDS, path=path)
    X, before = campaign.ask(), path.read_bytes()
    path.chmod(0o444)
    for write in campaign.ask, Campaign.load(path).ask, lambda: campaign.tell(X, 1.0):
        with pytest.raises(PermissionError, match="read-only"):
            write()
    assert path.read_bytes() == before


@forks
def test_the_lock_holds_when_the_folder_is_copied(path, tmp_path):
    with Campaign(BOUNDS, path=path):
        shutil.copytree(path.parent, tmp_path / "backup")
        assert in_fork(lambda: is_locked_out(path))
        assert in_fork(lambda: Campaign(BOUNDS, path=tmp_path / "backup" / path.name).ask())


@pytest.mark.skipif(sys.platform != "linux" or os.getuid() != 0, reason="needs two users")
def test_a_second_user_resumes(path):
    os.chown(path.parent, -1, 54321)
    path.parent.chmod(0o775)

    def become_another():
        os.setgid(54321)
        os.setuid(54321)

    def resume():
        become_another()
        with Campaign(BOUNDS, path=path) as campaign:
            campaign.ask()
            assert in_fork(lambda: is_locked_out(path))

    with Campaign(BOUNDS, path=path) as first:
        first.ask()
        assert in_fork(lambda: become_another() or is_locked_out(path))
    path.with_name(f".{path.name}.tmp").write_text("left by a crash")
    assert in_fork(resume)
    assert len(Campaign(BOUNDS, path=path).pending) == 2
