"""MinIO on loopback, with one bucket. A copy of its directory, made while it is stopped, is a copy of the bucket."""

import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from machine import shell, size
from proxy import LOOPBACK

BUCKET = "benchmark"
USER = "benchmark"
SECRET = "not-a-secret"
CREDENTIALS = f"AWS_ACCESS_KEY_ID={USER} AWS_SECRET_ACCESS_KEY={SECRET} AWS_REGION=us-east-1"


def find_minio(inputs: Path) -> Path | None:
    """The one on PATH, or else conda-forge's if micromamba is there to install it. Debian has none."""
    if on_path := shutil.which("minio"):
        return Path(on_path)
    program = inputs / "minio/bin/minio"
    if not program.exists() and shutil.which("micromamba"):
        shell('micromamba create -q -y -p "$P" --override-channels -c conda-forge minio-server', P=inputs / "minio")
    return program if program.exists() else None


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


def create_bucket(port: int) -> None:
    signed = f"--aws-sigv4 aws:amz:us-east-1:s3 --user {USER}:{SECRET} -H x-amz-content-sha256:UNSIGNED-PAYLOAD"
    shell(f"curl -fsS --noproxy '*' {signed} -X PUT http://{LOOPBACK}:{port}/{BUCKET}")


def stored(directory: Path) -> int:
    """The bytes in the bucket, with the server's own record of each object."""
    return size(directory / "data" / BUCKET)


@contextmanager
def serving(minio: Path, directory: Path) -> Iterator[int]:
    """Gives the server's port. A new directory gets an empty bucket."""
    is_new, port = not directory.exists(), free_port()
    settings = {
        "HOME": str(directory),
        "MINIO_ROOT_USER": USER,
        "MINIO_ROOT_PASSWORD": SECRET,
        # No console, no look for updates and no reports to its maker.
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "MINIO_SCANNER_SPEED": "slowest",
    }
    (directory / "data").mkdir(parents=True, exist_ok=True)
    command = [str(minio), "server", "--quiet", "--address", f"{LOOPBACK}:{port}", str(directory / "data")]
    with subprocess.Popen(command, env=settings, stdout=subprocess.DEVNULL) as server:
        try:
            patiently = "--retry 120 --retry-delay 1 --retry-connrefused"
            shell(f"curl -fsS --noproxy '*' {patiently} http://{LOOPBACK}:{port}/minio/health/cluster")
            if is_new:
                create_bucket(port)
            yield port
        finally:
            server.terminate()
