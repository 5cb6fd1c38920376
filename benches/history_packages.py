"""The histories that are releases of Python packages, installed one to a night."""

import tempfile
from pathlib import Path

from machine import shell

DJANGO = [
    f"django=={series}{patch}" for series in ["4.2", "5.0", "5.1", "5.2"] for patch in ["", ".1", ".2", ".3", ".4"]
]
LIBRARIES = [
    "numpy==2.0.0 pandas==2.2.0 cryptography==42.0.5",
    "numpy==2.0.1 pandas==2.2.1 cryptography==42.0.7",
    "numpy==2.0.2 pandas==2.2.2 cryptography==42.0.8",
    "numpy==2.1.0 pandas==2.2.2 cryptography==43.0.0",
    "numpy==2.1.1 pandas==2.2.3 cryptography==43.0.1",
    "numpy==2.1.2 pandas==2.2.3 cryptography==43.0.3",
    "numpy==2.1.3 pandas==2.3.0 cryptography==44.0.0",
    "numpy==2.2.0 pandas==2.3.1 cryptography==44.0.1",
    "numpy==2.2.1 pandas==2.3.2 cryptography==44.0.2",
    "numpy==2.2.2 pandas==2.3.3 cryptography==44.0.3",
]

# The version of Python is named so that every machine of one architecture gets the same wheels.
INSTALL = (
    '"$VENV/bin/pip" install --quiet --disable-pip-version-check --no-compile --no-deps '
    '--only-binary :all: --python-version 3.11 --target "$NIGHT" $PACKAGES'
)


def install_each(nights: list[Path], packages: list[str]) -> None:
    with tempfile.TemporaryDirectory() as venv:
        shell('python3 -m venv "$VENV"', VENV=venv)
        for number, night in enumerate(nights):
            shell(INSTALL, VENV=venv, NIGHT=night, PACKAGES=packages[number])
