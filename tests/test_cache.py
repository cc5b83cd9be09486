"""The command line's cache of compiled programs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from common import camera

from vampjax.cli import cache
from vampjax.files import write_signal


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "vampjax"


def use(is_wanted=True, size=3):
    """A new function each time, so that only the disk can know it."""
    with cache.caching(is_wanted):
        return jax.jit(lambda x: x.sum() + 7)(np.ones(size, "f4"))


def entries(folder):
    return {path: path.read_bytes() for path in folder.glob("*-cache")}


def test_the_cache_is_private_and_can_be_turned_off(folder):
    before = dict(jax.config.values)
    assert use(False) == 10
    assert not folder.exists()
    assert use() == 10
    assert len(entries(folder)) == 1
    assert folder.stat().st_mode & 0o077 == 0
    assert jax.config.values == before


@pytest.mark.filterwarnings("error")
def test_a_damaged_entry_is_replaced_in_silence(folder):
    use()
    ((path, content),) = entries(folder).items()
    path.write_bytes(content[:40])
    assert (use(), use()) == (10, 10)
    assert len(path.read_bytes()) > 40


@pytest.mark.filterwarnings("error")
def test_a_cache_that_cannot_be_written_does_no_harm(folder, monkeypatch):
    folder.write_text("in the way")
    assert use() == 10
    folder.unlink()
    folder.mkdir(0o500)

    def refuse(*_):
        raise PermissionError("read-only")

    # The mode alone does not stop root.
    monkeypatch.setattr(type(folder), "write_bytes", refuse)
    assert use() == 10


def test_the_entries_used_longest_ago_are_dropped(folder, monkeypatch):
    use()
    ((old, content),) = entries(folder).items()
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * len(content))
    use(size=4)
    assert len(entries(folder)) == 1
    assert not old.exists()


@pytest.mark.slow
def test_a_second_run_of_the_same_shape_compiles_nothing(folder, tmp_path):
    def log(image, *options):
        write_signal(tmp_path / "photo.png", image)
        command = [sys.executable, "-m", "vampjax", "demo", "photo.png", "--rate", "0.3", *options]
        settings = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "true"}
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    miss = "PERSISTENT COMPILATION CACHE MISS"
    assert miss in log(camera())
    stored = entries(folder)
    assert miss not in log(camera().T, "--seed", "3")
    assert entries(folder) == stored
