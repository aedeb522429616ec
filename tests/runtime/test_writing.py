"""Files are replaced whole or not at all."""

import os
import signal
import stat
import subprocess
import sys

import pytest
from exchange_helpers import message

import fedstan as fs
from fedstan.exchange.encoding import Extent
from fedstan.runtime.files import replacing, write_text


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Disk full"), fs.FedstanError)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(raised, seen, tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("earlier")

    def write_half():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise raised

    with pytest.raises(seen):
        write_half()
    assert (os.listdir(tmp_path), path.read_text()) == (["out.txt"], "earlier")


def test_termination_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out.txt").write_text("earlier")
    code = (
        "import signal; from fedstan.runtime.files import replacing\n"
        "with replacing('out.txt') as path: path.write_text('half'); signal.raise_signal(signal.SIGTERM)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGTERM
    assert (os.listdir(tmp_path), (tmp_path / "out.txt").read_text()) == (["out.txt"], "earlier")


def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    ours, ordinary = tmp_path / "ours", tmp_path / "ordinary"
    write_text(ours, "text")
    ordinary.write_text("text")
    assert ours.stat().st_mode == ordinary.stat().st_mode
    ours.chmod(0o600)
    write_text(ours, "again")
    assert stat.S_IMODE(ours.stat().st_mode) == 0o600


def test_a_link_is_written_through_and_a_pipe_is_left_alone(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_text(tmp_path / "link", "text")
    assert (tmp_path / "real").read_text() == "text"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(fs.FedstanError, match="device"):
        write_text(tmp_path / "pipe", "text")
    assert (tmp_path / "pipe").is_fifo()


def test_a_file_that_could_not_be_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(fs.Reply, "extent", Extent(10**6, 10, 10**6))
    with pytest.raises(fs.FedstanError, match="would not read back"):
        message("quantile", "reply").save(tmp_path / "reply.json")
    assert os.listdir(tmp_path) == []
