"""The folder of compiled code."""

import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pytest

import nmix_jax as nm
from nmix_jax import cache
from nmix_jax.cli.commands import cache as command

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What is asked of JAX, kept away from the real configuration."""
    asked = {}
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    jax = SimpleNamespace(config=SimpleNamespace(values=values, update=asked.__setitem__))
    monkeypatch.setattr(cache, "jax", jax)
    monkeypatch.setattr(command, "jax", jax)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NMIX_NO_CACHE", raising=False)
    with warnings.catch_warnings():
        yield asked


def entry(function):
    return f"jit_{function}-{'0' * 64}-cache"


def test_the_folder_is_private(settings, tmp_path):
    command.use_cache()
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "nmix_jax")
    assert (tmp_path / "nmix_jax").stat().st_mode & 0o777 == 0o700


def test_a_shared_folder_is_not_used(settings, tmp_path):
    (tmp_path / "nmix_jax").mkdir()
    (tmp_path / "nmix_jax").chmod(0o777)
    command.use_cache()
    with pytest.raises(nm.InputError, match=r"open to other users \(mode 777\)"):
        nm.enable_cache()
    assert settings == {}


def test_a_call_that_cannot_be_honoured_says_why(settings, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", tmp_path / "file" / "below", True):
        with pytest.raises(nm.InputError, match="cannot be made a folder"):
            nm.enable_cache(folder)
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
        with pytest.raises(nm.InputError, match="another user"):
            nm.enable_cache()
    cache.jax.config.values["jax_enable_compilation_cache"] = False
    with pytest.raises(nm.InputError, match="jax_enable_compilation_cache is off"):
        nm.enable_cache()
    assert settings == {}


def test_only_the_command_defers_to_a_folder_that_jax_has(settings, tmp_path):
    cache.jax.config.values["jax_compilation_cache_dir"] = "elsewhere"
    command.use_cache()
    assert settings == {}
    assert str(nm.enable_cache(tmp_path / "mine")) == settings["jax_compilation_cache_dir"]


def test_it_can_be_turned_off(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("NMIX_NO_CACHE", "1")
    command.use_cache()
    assert (settings, list(tmp_path.iterdir())) == ({}, [])


def test_the_oldest_entries_go_first(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder = tmp_path / "nmix_jax"
    folder.mkdir(mode=0o700)
    for time in range(1, 5):
        (folder / entry(time)).write_bytes(bytes(100))
        os.utime(folder / entry(time), (time, time))
    command.use_cache()
    assert sorted(path.name for path in folder.iterdir()) == [entry(3), entry(4)]


def test_nothing_but_entries_is_deleted(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    folder = nm.enable_cache(tmp_path / "mine")
    others = {folder / name for name in ("counts.csv", "jit_f-notes", "my-cache", entry("f") + ".bak")}
    for path in (*others, folder / entry("f")):
        path.write_text("data")
    nm.enable_cache(folder)
    assert set(folder.iterdir()) == others
    for function in ("jit_f", "jit_unknown"):
        (folder / entry("f")).write_text("data")
        warnings.warn(f"Error reading persistent compilation cache entry for '{function}'", stacklevel=1)
        assert set(folder.iterdir()) == others


DAMAGE = """
import os, pathlib, jax
from nmix_jax import enable_cache

def double(x): return 2 * x
def triple(x): return 3 * x
def run():
    jax.clear_caches()
    print(jax.jit(double)(2), jax.jit(triple)(2))

run()
enable_cache(os.environ["XDG_CACHE_HOME"] + "/first")
run()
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


def test_it_starts_after_compiling_and_replaces_a_damaged_entry_without_a_word(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "NMIX_"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", DAMAGE], env=environment, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["4 6"] * 4 + ["True True", "4 6"], "")
