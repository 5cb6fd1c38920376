"""The section that backs up and restores through a slow link, beside restic."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from compare import Facts, facts, require_facts
from machine import describe_tree, new_disk, remove, shell, timed, warm
from proxy import LOOPBACK, Link, listening
from report import against
from results import spelled
from s3_server import BUCKET, CREDENTIALS, serving
from session import Session
from ssh_server import USER, serving_ssh, ssh_command
from tools import RESTIC

ROUND_TRIP = 0.06
BITS_A_SECOND = 100e6
FILL_TARGET = 0.85

BACKUP, AGAIN, RESTORE = "first backup", "unchanged backup", "restore"

SIS_COMMANDS = {
    BACKUP: 'sis backup --encrypt "$TREE" "$ARCHIVE"',
    AGAIN: 'sis backup "$TREE" "$ARCHIVE"',
    RESTORE: 'sis restore "$ARCHIVE" "$DEST"',
}
RESTIC_COMMANDS = {
    BACKUP: 'cd "$TREE"; restic -q "${options[@]}" backup .',
    AGAIN: 'cd "$TREE"; restic -q "${options[@]}" backup .',
    RESTORE: 'restic -q "${options[@]}" restore latest --target "$DEST"',
}


@dataclass(frozen=True)
class Route:
    tool: str
    protocol: str
    settings: str
    """Tells the tool where its archive is. It finds the link in $PORT, a place in $STORE, and the client in $SSH."""
    peer: str = ""
    has_fill_target: bool = False

    @property
    def title(self) -> str:
        return f"{self.tool} over {self.protocol}"


def sis_through_ssh(scheme: str) -> str:
    return f'export SIS_SSH="$SSH" ARCHIVE="{scheme}://{USER}@{LOOPBACK}:$PORT$STORE"'


SIS_S3 = f'export {CREDENTIALS} AWS_ENDPOINT_URL="http://{LOOPBACK}:$PORT" AWS_ALLOW_HTTP=true ARCHIVE=s3://{BUCKET}/a'
RESTIC_S3 = f'export {CREDENTIALS}; options=(-r "s3:http://{LOOPBACK}:$PORT/{BUCKET}/a")'
# restic writes a pack at about 0.5 MB/s here. With its default of 5 at once, it could fill a fifth of the link.
RESTIC_SFTP = (
    f'options=(-r "sftp:{LOOPBACK}:$STORE" -o "sftp.command=$SSH -p $PORT {USER}@{LOOPBACK} -s sftp" '
    "-o sftp.connections=40)"
)

ROUTES = {
    "sis-ssh": Route("sis", "ssh", sis_through_ssh("ssh"), peer="restic-sftp", has_fill_target=True),
    "sis-sftp": Route("sis", "SFTP", sis_through_ssh("sftp"), peer="restic-sftp"),
    "restic-sftp": Route("restic", "SFTP", RESTIC_SFTP),
    "sis-s3": Route("sis", "S3", SIS_S3, peer="restic-s3", has_fill_target=True),
    "restic-s3": Route("restic", "S3", RESTIC_S3),
}


@dataclass(frozen=True)
class Sample:
    seconds: float
    carried: int
    """The bytes that passed in the busier direction."""

    @property
    def fill(self) -> float:
        return self.carried * 8 / self.seconds / BITS_A_SECOND


@contextmanager
def link_to_server(session: Session, route: Route, directory: Path) -> Iterator[Link]:
    server = serving(session.minio, directory) if route.protocol == "S3" and session.minio else serving_ssh(directory)
    with server as port, listening(Link(port, BITS_A_SECOND / 8)) as shaped:
        yield shaped


def require_contents(expected: Facts, restored: Path) -> None:
    """restic keeps neither holes nor the root's own metadata."""

    def contents(entries: Facts) -> dict[Path, object]:
        return {name: (entry.get("content"), entry.get("target")) for name, entry in entries.items()}

    if contents(facts(restored)) != contents(expected):
        sys.exit(f"{restored} differs from the original in its names or contents")


def run_route(session: Session, route: Route, tree: Path, expected: Facts) -> dict[str, Sample]:
    directory, is_sis, samples = session.work / "server", route.tool == "sis", {}
    remove(directory, session.cache)
    settings = f"export SIS_PASSWORD=x; {route.settings}"
    with link_to_server(session, route, directory) as shaped, new_disk(session.work, "tmpfs") as disk:
        places: dict[str, Path | int | str] = {"TREE": tree, "DEST": disk / "out", "STORE": directory / "archive"}
        places |= {"PORT": shaped.port, "SSH": ssh_command(directory)}
        if not is_sis:
            shell(f'{settings}; restic "${{options[@]}}" init', **places)
        warm(tree)
        shaped.round_trip = ROUND_TRIP
        for name, command in (SIS_COMMANDS if is_sis else RESTIC_COMMANDS).items():
            if name == RESTORE:
                remove(session.cache)
            shaped.up.carried = shaped.down.carried = 0
            seconds = timed(f"{settings}; {command}", **places).seconds
            sample = samples[name] = Sample(seconds, max(shaped.up.carried, shaped.down.carried))
            session.note(f"{route.title}, {name}: {spelled(seconds, 's')}, {sample.fill:.0%} of the link")
        (require_facts if is_sis else require_contents)(expected, disk / "out")
    return samples


def row(name: str, route: Route, sample: Sample, peer: Sample | None) -> list[str]:
    fill = "" if name == AGAIN else f"{sample.fill:.1%}"
    if fill and route.has_fill_target:
        fill = against(f"{fill} (target: {FILL_TARGET:.0%})", sample.fill >= FILL_TARGET)
    verdict = against(f"{peer.seconds / sample.seconds:.2f}× as fast", sample.seconds < peer.seconds) if peer else ""
    return [f"{name}, {route.title}", spelled(sample.seconds, "s"), spelled(sample.carried, "B"), fill, verdict]


def link(session: Session) -> None:
    """backup and restore of `images` over ssh, SFTP and S3 at 60 ms and 100 Mbit/s, beside restic, one run"""
    tree = session.images
    assert tree is not None
    routes = {key: route for key, route in ROUTES.items() if key in session.routes}
    if session.minio is None:
        session.note("The section `link` leaves out S3: neither minio nor micromamba is on PATH.")
        routes = {key: route for key, route in routes.items() if route.protocol != "S3"}
    expected = facts(tree)
    samples = {key: run_route(session, route, tree, expected) for key, route in routes.items()}

    session.results.versions[RESTIC.name] = RESTIC.version()
    caption = (
        f"`{tree.name}`, encrypted: {describe_tree(tree)}. The round trip is {ROUND_TRIP * 1000:.0f} ms, "
        f"and the link carries {BITS_A_SECOND / 1e6:.0f} Mbit/s each way."
    )
    rows = [
        row(name, route, samples[key][name], samples.get(route.peer, {}).get(name))
        for name in (BACKUP, AGAIN, RESTORE)
        for key, route in routes.items()
    ]
    session.table("A slow link", caption, ["", "time", "carried", "link filled", "against restic"], rows)
