"""A record is set aside, or made again, only on evidence that it is damaged."""

import errno
import os
from contextlib import suppress

import h5py
import numpy as np
import pytest

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import Record, UnusableRecord, writing

VALUES = np.arange(12.0).reshape(3, 4)


@pytest.fixture
def path(tmp_path):
    with writing(tmp_path / "a.h5", "stamp", {"lmax": 9}) as record:
        record["group/a"], record["b"] = VALUES, VALUES[0] + 20
    return tmp_path / "a.h5"


def assert_left_alone(path, message, read):
    with pytest.raises(CmilcError, match=message) as caught:
        read()
    assert not isinstance(caught.value, UnusableRecord) and len(str(caught.value).splitlines()) == 1
    assert list(path.parent.iterdir()) == [path]


def test_contents(path):
    with Record(path, "stamp") as record:
        assert record.provenance == {"lmax": 9}
        assert [name in record for name in ("group", "group/a", "b", "c", "c/d")] == [True, True, True, False, False]
        assert np.array_equal(record.group("group")["a"], VALUES)


def test_a_missing_name_is_no_damage(path):
    with Record(path) as record:
        assert_left_alone(path, "holds no 'c'", lambda: record["c"])
        assert_left_alone(path, "holds no 'c/d'", lambda: record.group("c/d"))


def test_a_failed_read_is_no_damage(path, monkeypatch):
    opened, original = [], h5py.File
    monkeypatch.setattr(h5py, "File", lambda *args, **keys: opened.append(original(*args, **keys)) or opened[0])
    with Record(path) as record, path.open("ab") as write_only:
        record["b"]
        os.dup2(write_only.fileno(), opened[0].id.get_vfd_handle())
        for read in (lambda: record["b"], lambda: record["group/a"], lambda: record.group("group")):
            assert_left_alone(path, "cannot be read .Bad file descriptor", read)


@pytest.mark.parametrize("number", [errno.EIO, errno.EMFILE, errno.ESTALE, errno.EACCES])
def test_a_failure_to_open_is_no_damage(number, path, monkeypatch):
    def fail(*args, **keys):
        raise OSError(number, "Unable to synchronously open file")

    monkeypatch.setattr(h5py, "File", fail)
    assert_left_alone(path, os.strerror(number), lambda: Record(path))


def test_files_that_must_be_made_again(path):
    with pytest.raises(UnusableRecord, match="other settings"):
        Record(path, "another")
    for size in (path.stat().st_size - 1, 100, 0):
        os.truncate(path, size)
        with pytest.raises(UnusableRecord, match="damaged"):
            Record(path)
    path.unlink()
    with pytest.raises(UnusableRecord, match="missing"):
        Record(path)


def test_a_failed_checksum_sets_the_file_aside(path):
    path.write_bytes(path.read_bytes().replace(VALUES.tobytes(), (-VALUES).tobytes()))
    with Record(path) as record, pytest.raises(UnusableRecord, match="set aside"):
        record["group/a"]
    assert [file.name for file in path.parent.iterdir()] == ["a.damaged"]


def test_any_changed_byte_is_harmless_or_seen_as_damage(path):
    healthy = path.read_bytes()
    for place in range(0, len(healthy), 5):
        path.write_bytes(healthy[:place] + bytes([healthy[place] ^ 0x13]) + healthy[place + 1 :])
        with suppress(UnusableRecord), Record(path) as record:
            assert np.array_equal(record.group("group")["a"], VALUES)
            assert record["b"][0] == 20 and record.provenance == {"lmax": 9}
