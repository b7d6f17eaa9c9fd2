import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from firmware_interface import InputError
from firmware_interface.support.storage import SavedElsewhere, require_writable, whole_file

posix = pytest.mark.skipif(os.name != "posix", reason="links and pipes")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_recording_is_never_replaced_whatever_its_name(tmp_path):
    (path := tmp_path / "run.csv").write_bytes(b"\x89MCAP0\r\n")
    with pytest.raises(InputError, match="is a recording"), whole_file(path):
        pass


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="nowhere does not"), whole_file(tmp_path / "nowhere/x"):
        pass


@posix
def test_a_link_stays_a_link_and_a_pipe_a_pipe(tmp_path):
    (link := tmp_path / "link.csv").symlink_to(real := tmp_path / "real.csv")
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with ThreadPoolExecutor() as pool:
        heard = pool.submit(pipe.read_text)
        for path in (pipe, link):
            require_writable(path)
            with whole_file(path) as scratch:
                scratch.write_text("new")
    assert (link.is_symlink(), real.read_text()) == (True, "new")
    assert (pipe.is_fifo(), heard.result()) == (True, "new")


def test_the_next_write_removes_what_a_killed_write_left_but_spares_a_running_write(tmp_path):
    script = (
        "import sys; from firmware_interface.support.storage import whole_file\n"
        "with whole_file(sys.argv[1]): print(flush=True); input()"
    )
    words = [sys.executable, "-c", script, tmp_path / "a.csv"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        require_writable(tmp_path / "b.csv")
        assert len(list(tmp_path.iterdir())) == 1
        writer.kill()
    require_writable(tmp_path / "b.csv")
    assert not list(tmp_path.iterdir())


def test_a_result_that_another_program_holds_is_saved_beside_it(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    if os.name != "nt":
        monkeypatch.setattr(Path, "replace", refuse)
    (path := tmp_path / "out.csv").write_text("old")
    with path.open(), pytest.raises(SavedElsewhere, match="Excel"), whole_file(path) as scratch:
        scratch.write_text("new")
    contents = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert contents == {"out.csv": "old", "out (2).csv": "new"}


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    (path := tmp_path / "private.csv").write_text("old")
    path.chmod(mode)
    with whole_file(path) as scratch:
        assert scratch.stat().st_mode & 0o077 == mode & 0o077
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)
