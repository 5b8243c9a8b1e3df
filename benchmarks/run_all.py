"""Run the timings one after another and write their tables into docs/reference/benchmarks.md.

    python benchmarks/run_all.py [--long] [NAME ...]

With names, such as closed_peer, only those are run. --long adds the two tables that take unmarked half an
hour each; without it they are left as they are. Run it on an otherwise idle machine.
"""

import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "reference" / "benchmarks.md"
SLOT = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
LONG = ("reference_peer", "open_peer")


def machine():
    described = Path("/proc/cpuinfo")
    named = described.exists() and re.search(r"model name\s*: (.*)", described.read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro"))
    processor = named[1] if named else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."


def fill(name, text):
    page = SLOT.sub(
        lambda slot: f"<!-- {name} -->\n\n{text.strip()}\n\n<!-- end -->" if slot[1] == name else slot[0],
        PAGE.read_text("utf-8"),
    )
    PAGE.write_text(page, "utf-8")


def main(arguments):
    flags = [word for word in arguments if word.startswith("--")]
    scripts = [name for name in SLOT.findall(PAGE.read_text("utf-8")) if name != "machine"]
    chosen = [word for word in arguments if word not in flags] or [
        name for name in scripts if flags or name not in LONG
    ]
    if set(chosen) - set(scripts) or set(flags) - {"--long"}:
        sys.exit(f"{__doc__}\nThe names are: {', '.join(scripts)}.")
    fill("machine", machine())
    for name in chosen:
        print(f"== {name}", flush=True)
        command = [sys.executable, HERE / f"{name}.py"]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(output, flush=True)
        fill(name, output)


if __name__ == "__main__":
    main(sys.argv[1:])
