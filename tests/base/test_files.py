"""`save` treats a path as `open` does, and a failure leaves the old file whole."""

import contextlib
import io
import os
import pickle
import stat
import tempfile
import threading
from pathlib import Path

import pytest

from tests.samples import make

resource = pytest.importorskip("resource")


@pytest.fixture(scope="module")
def results():
    results = make("curve").fit()
    pickle.dumps(results)  # whatever that imports is then at hand for a user who may not read it
    return results


@pytest.fixture
def folder():
    """For a user whom permissions bind, which root is not."""
    is_root = os.geteuid() == 0
    if is_root:
        os.seteuid(65534)
    try:
        with tempfile.TemporaryDirectory(dir="/tmp") as name:
            yield Path(name)
    finally:
        if is_root:
            os.seteuid(0)


@contextlib.contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_read_only_file_is_refused(results, folder):
    (path := folder / "fit").write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError):
        results.save(path)
    assert path.read_bytes() == b"old"


def test_a_private_file_in_a_read_only_folder_is_written_in_place(results, folder):
    (path := folder / "fit").write_bytes(b"old" * 10**5)
    os.link(path, folder / "link")
    path.chmod(0o600)
    folder.chmod(0o555)
    results.save(path)
    assert (folder / "link").read_bytes() == pickle.dumps(results, 5)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_pipe_stays_a_pipe(results, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(target=results.save, args=[path])
    writer.start()
    assert results.load(path).cost == results.cost
    writer.join()
    assert path.is_fifo()


@pytest.mark.parametrize("old", [None, b"old", b"old" * 10**5], ids=["none", "short", "long"])
def test_a_full_disk_leaves_what_was_there(results, tmp_path, old):
    path = tmp_path / "fit"
    if old:
        path.write_bytes(old)
    with pytest.raises(OSError, match="too large"), room_for(1000):
        results.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old] * bool(old)


def test_a_result_that_cannot_be_serialised_leaves_the_old_file(results, tmp_path, monkeypatch):
    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(type(results), "to_state", lambda self: lambda: None)
    with pytest.raises((pickle.PicklingError, AttributeError)):
        results.save(path)
    assert path.read_bytes() == b"old"


def test_a_raw_stream_that_takes_a_little_at_a_time_gets_it_all():
    class Trickle(io.RawIOBase):
        taken = b""

        def write(self, data):
            self.taken += bytes(data[:1000])
            return len(data[:1000])

    results = make("curve").fit()
    results.save(stream := Trickle())
    assert pickle.loads(stream.taken).cost == results.cost


def test_names_are_read_as_open_reads_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = make("curve").fit()
    for name in b"bytes", "~no-such-user.pickle":
        results.save(name)
        assert type(results).load(name).cost == results.cost
    with pytest.raises(IsADirectoryError):
        results.save("folder/")
    for wrong in None, io.StringIO():
        with pytest.raises(TypeError, match="fname must be a path"):
            results.save(wrong)


def test_a_failed_save_keeps_the_data(tmp_path):
    results = make("curve").fit()
    with pytest.raises(FileNotFoundError):
        results.save(tmp_path / "missing" / "fit.pickle", remove_data=True)
    assert results.resid is not None
