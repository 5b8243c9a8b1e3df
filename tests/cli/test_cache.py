"""The command's folder of compiled code."""

import os
from types import SimpleNamespace

import pytest

from nmix_jax.cli import cache

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the command asks of JAX, kept away from the real configuration."""
    asked = {}
    config = SimpleNamespace(jax_compilation_cache_dir=None, update=asked.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NMIX_NO_CACHE", raising=False)
    return asked


def test_the_folder_is_private(settings, tmp_path):
    cache.enable_cache()
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "nmix_jax")
    assert (tmp_path / "nmix_jax").stat().st_mode & 0o777 == 0o700


def test_a_shared_folder_is_not_used(settings, tmp_path):
    (tmp_path / "nmix_jax").mkdir()
    (tmp_path / "nmix_jax").chmod(0o777)
    cache.enable_cache()
    assert settings == {}


def test_it_can_be_turned_off(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("NMIX_NO_CACHE", "1")
    cache.enable_cache()
    assert (settings, list(tmp_path.iterdir())) == ({}, [])


def test_the_oldest_entries_go_first(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder = tmp_path / "nmix_jax"
    folder.mkdir(mode=0o700)
    for time in range(1, 5):
        (folder / str(time)).write_bytes(bytes(100))
        os.utime(folder / str(time), (time, time))
    cache.enable_cache()
    assert sorted(path.name for path in folder.iterdir()) == ["3", "4"]
