import os

import numpy as np
import pytest

from navwatch.stats import store, wishart


class Counted:
    calls = 0

    def __call__(self):
        self.calls += 1
        return np.arange(6.0).reshape(2, 3)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The first place to look cannot be written, since a file is in its way."""
    (tmp_path / "file").touch()
    monkeypatch.setattr(store, "folders", lambda: [tmp_path / "file" / "cache", tmp_path / "cache"])
    return tmp_path / "cache"


def test_a_table_is_made_once(folder):
    make = Counted()
    assert [store.stored("a", make).tolist() for _ in range(2)] == [[[0, 1, 2], [3, 4, 5]]] * 2
    assert (make.calls, [path.name for path in folder.iterdir()]) == (1, ["a"])


@pytest.mark.parametrize("harm", ["cut", "flipped", "renamed", "stale"])
def test_a_file_that_cannot_be_trusted_is_made_again(folder, monkeypatch, harm):
    store.stored("a", Counted())
    store.stored("b", lambda: np.zeros((2, 3)))
    data = (folder / "a").read_bytes()
    harmed = {"cut": data[:-8], "flipped": data[:-1] + b"\x01", "renamed": (folder / "b").read_bytes()}
    (folder / "a").write_bytes(harmed.get(harm, data))
    if harm == "stale":
        monkeypatch.setattr(store, "_source", lambda: b"a later release")
    make = Counted()
    assert [store.stored("a", make)[1, 2] for _ in range(2)] == [5, 5]
    assert make.calls == 1


def test_with_nowhere_to_write_it_is_made_each_time(folder):
    folder.touch()
    make = Counted()
    assert [store.stored("a", make)[1, 2] for _ in range(2)] == [5, 5]
    assert make.calls == 2


def test_the_oldest_files_go_when_there_are_too_many(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_FILES", 100)
    for k in range(400):
        store.stored(f"{k}.table", Counted())
        os.utime(folder / f"{k}.table", (k, k))
    assert len(list(folder.iterdir())) <= 150
    assert [(folder / name).exists() for name in ("0.table", "399.table")] == [False, True]


def test_a_wishart_threshold_is_kept_and_a_damaged_one_is_worked_out_again(folder):
    def threshold():
        return wishart.max_threshold.__wrapped__(4, 20, 1e-7)

    first = threshold()
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-3] + b"\x01\x02\x03")
    assert [threshold(), threshold()] == [first, first]
    assert wishart.max_level(4, 20, first) == pytest.approx(1e-7)


def test_a_user_with_no_home_has_the_packages_own_folder(monkeypatch):
    def homeless(_):
        raise RuntimeError("could not determine home directory")

    monkeypatch.setattr(store.platformdirs, "user_cache_path", homeless)
    assert [folder.name for folder in store.folders.__wrapped__()] == ["__pycache__"]
