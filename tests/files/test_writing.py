import errno
import os

import pytest

from tdopt.errors import InputError
from tdopt.files.writing import check_writable, write_atomically


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.txt"
    path.write_text("old")
    return path


def test_a_new_file_gets_the_usual_permissions(tmp_path, old):
    write_atomically(tmp_path / "new.txt", "θ\n")
    assert (tmp_path / "new.txt").read_bytes() == "θ\n".encode()
    assert (tmp_path / "new.txt").stat().st_mode == old.stat().st_mode


def test_a_replaced_file_keeps_its_permissions_and_links(tmp_path, old):
    old.chmod(0o640)
    (tmp_path / "link").symlink_to(old)
    write_atomically(tmp_path / "link", b"new")
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("new", 0o640)
    assert (tmp_path / "link").is_symlink()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, old, link):
    link(old, tmp_path / "link")
    with pytest.raises(InputError, match="would overwrite the input"):
        write_atomically(tmp_path / "link", "new", [old])
    assert old.read_text() == "old"


def test_a_failure_leaves_the_folder_as_it_was(tmp_path, old, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(old, "new")
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("absent/a.json", "does not exist")])
def test_bad_paths_are_refused_beforehand(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name)


def test_a_table_is_replaced_only_by_its_own_kind(tmp_path):
    path = tmp_path / "runs.CSV"
    write_atomically(path, "x,y\n1,2\n")
    for opening in (None, "problem,method"):
        with pytest.raises(InputError, match="may hold measurements"):
            write_atomically(path, "{}", own_opening=opening)
    assert path.read_text() == "x,y\n1,2\n"
    write_atomically(path, "x,y\n", own_opening="x,y")
    assert path.read_text() == "x,y\n"
