"""Progress bars, which appear only on a terminal and only once a job has proved slow."""

import sys
from typing import Self


class Progress:
    """A context manager that counts steps on standard error."""

    def __init__(self, label: str, total: int | None = None, unit: str = "step") -> None:
        self._bar = None
        if getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules:
            from tqdm import tqdm

            self._bar = tqdm(desc=label, total=total, unit=unit, delay=2, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
