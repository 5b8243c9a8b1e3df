"""What the benchmarks share: finding data and peers, timing in fresh processes, printing tables."""

import contextlib
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("NMIX_DATA", HERE.parent.parent / "shared" / "data"))


def real_survey(name):
    """The path of a real survey. They are not distributed with the package."""
    path = DATA / name
    if not path.exists():
        sys.exit(f"{name} is not in {DATA}. Set NMIX_DATA to the folder that holds the surveys.")
    return path


@cache
def has_r_package(name):
    found = (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode
    )
    if not found:
        print(f"R's {name} is not installed, so its times and the ratios are left out.\n")
    return found


def json_lines(command, **options):
    """Run a command and parse the JSON objects that it prints, one a line."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[:2]} failed:\n{done.stderr[-3000:]}")
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]


def unmarked(table, frame, call, repeats=2):
    """Seconds and log-likelihood of the last of up to `repeats` calls in one R process, or None without R."""
    if not has_r_package("unmarked"):
        return None
    return json_lines(["Rscript", HERE / "peers" / "unmarked.R", table, frame, call, repeats])[-1]


def ours(table, call, repeats=5, species="", **options):
    """Time a Python expression of `nm` and `survey` in a fresh process. See `timed_call.py`."""
    return json_lines([sys.executable, HERE / "timed_call.py", table, call, repeats, species], **options)[-1]


@contextlib.contextmanager
def package_at(commit):
    """The environment of a process that imports the package as it was at `commit`, on today's dependencies."""
    archive = subprocess.run(["git", "archive", commit, "nmix_jax"], cwd=HERE.parent, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as package:
            package.extractall(folder, filter="data")
        yield {**os.environ, "PYTHONPATH": folder}


def gradient(table, model, settings, **options):
    """Time the gradient of the expression `model` in a fresh process. See `timed_gradient.py`."""
    return json_lines([sys.executable, HERE / "timed_gradient.py", table, model, json.dumps(settings)], **options)[-1]


def process_seconds(command, repeats=5, **options):
    """The median time of a whole process, start to exit."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([str(word) for word in command], check=True, capture_output=True, **options)
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def best_time(function, *arguments, repeats=5):
    """The shortest time of a JAX function, once compiled."""
    import jax

    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times[1:])


def rounded(number, digits=3):
    return f"{float(f'{number:.{digits}g}'):,g}"


def duration(seconds):
    if seconds is None:
        return "not run"
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{rounded(seconds)} s"


def against(label, our_seconds, peer):
    """A table row: our time, the peer's and their ratio."""
    if peer is None:
        return [label, duration(our_seconds), "not run", ""]
    ratio = peer["seconds"] / our_seconds
    return [label, duration(our_seconds), duration(peer["seconds"]), f"{rounded(ratio)}×"]


def print_table(header, rows):
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
