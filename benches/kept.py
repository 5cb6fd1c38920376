"""Input that is slow to make, and so is kept between runs."""

import sys
from collections.abc import Callable
from pathlib import Path

from machine import remove


def kept(directory: Path, fill: Callable[[Path], None]) -> Path:
    """Fills the directory unless it is there. It gets its name last, so an interrupted run leaves no half of it."""
    if not directory.exists():
        print(f"Building {directory}", file=sys.stderr)
        partial = directory.with_name(f"{directory.name}.partial")
        remove(partial)
        partial.mkdir(parents=True)
        fill(partial)
        partial.rename(directory)
    return directory
