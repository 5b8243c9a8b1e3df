"""The command's folder of compiled code."""

import os
import subprocess
import sys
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


DAMAGE = """
import os, pathlib, jax
from nmix_jax.cli.cache import enable_cache

def double(x): return 2 * x
def triple(x): return 3 * x
def run():
    jax.clear_caches()
    print(jax.jit(double)(2), jax.jit(triple)(2))

enable_cache()
run()
damaged, sound = sorted(pathlib.Path(jax.config.jax_compilation_cache_dir).iterdir())
damaged.write_bytes(damaged.read_bytes()[:50])
os.utime(sound, (1, 1))
run()
print(damaged.stat().st_size > 50, sound.stat().st_mtime == 1)
jax.config.update("jax_raise_persistent_cache_errors", True)
run()
"""


def test_a_damaged_entry_is_replaced_without_a_word(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "NMIX_"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", DAMAGE], env=environment, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["4 6", "4 6", "True True", "4 6"], "")
