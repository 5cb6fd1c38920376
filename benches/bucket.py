"""The section that runs sis and restic on a distant bucket of many sets."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from bucket_input import (
    FIRST_PHOTOS,
    FURTHER_PHOTOS,
    PHOTO_SIZE,
    FilledBucket,
    filled_bucket,
    photo_path,
)
from bucket_tools import RESTIC_IN_BUCKET, SIS_IN_BUCKET, BucketTool
from machine import remove, shell, timed
from proxy import Proxy, Traffic, listening
from report import against
from results import spelled
from s3_server import serving, stored
from session import Session
from tools import RESTIC

SETS = 200
ROUND_TRIP = 0.06

LIST, ONE_FILE, BACKUP, CHECK, FORGET = "`list`", "one photo", "unchanged backup", "`check --quick`", "`forget` of half"
WARM, NO_CACHE = "warm cache", "no cache"
REQUEST_TARGETS = {LIST: 10, BACKUP: 25, ONE_FILE: 12}
ONE_FILE_DOWNLOAD_TARGET = 1.5e6


@dataclass(frozen=True)
class Sample:
    seconds: float
    traffic: Traffic
    freed: int


Samples = dict[tuple[str, str, str], list[Sample]]
"""By command, cache and tool."""


def commands(tool: BucketTool, cache: str) -> dict[str, str]:
    """In the order in which they run: those that change the archive come last."""
    plain = {
        LIST: tool.list_sets,
        ONE_FILE: tool.restore_file,
        CHECK: tool.quick_check,
        BACKUP: tool.backup,
        FORGET: tool.forget,
    }
    if cache == NO_CACHE:
        return {name: f"{command} --no-cache" for name, command in plain.items()}
    return plain | {CHECK: f"{tool.quick_check} {tool.check_with_cache}"}


def run_commands(
    session: Session, tool: BucketTool, cache: str, filled: FilledBucket, minio: Path
) -> dict[str, Sample]:
    """One run of each command, on a new copy of the bucket."""
    copy, out = session.work / "server", session.work / "out"
    remove(copy, out, session.cache)
    shell('cp -a "$FROM" "$TO"', FROM=filled.server_directory, TO=copy)
    samples = {}
    with serving(minio, copy) as port, listening(Proxy(port)) as proxy:
        places: dict[str, Path | str] = {"URL": proxy.url, "TREE": filled.tree, "DEST": out}
        # This backup makes the last set. The photo is another than the one measured, whose data must not be cached.
        for command in tool.tune_key, tool.backup, tool.list_sets, tool.restore_file:
            shell(tool.script(command), FILE=photo_path(FIRST_PHOTOS), **places)
        remove(out)

        proxy.round_trip = ROUND_TRIP
        wanted = photo_path(FIRST_PHOTOS // 2)
        # The measured backup adds a set before `forget` runs.
        keep = set_count(session) // 2 + 1
        for name, command in commands(tool, cache).items():
            before = stored(copy)
            proxy.traffic = Traffic()
            seconds = timed(tool.script(command), FILE=wanted, KEEP=keep, **places).seconds
            samples[name] = Sample(seconds, proxy.traffic, freed=before - stored(copy))
            session.note(f"{tool.name}, {name}, {cache}: {spelled(seconds, 's')}, {proxy.traffic.requests} requests")
    shell('cmp "$A" "$B"', A=filled.tree / wanted, B=out / wanted)
    return samples


def set_count(session: Session) -> int:
    return max(SETS // session.shrink, 4)


def traffic_rows(samples: Samples) -> list[list[str]]:
    """Each figure is the highest of the runs."""

    def requests(name: str, tool: str) -> int:
        return max(sample.traffic.requests for sample in samples[name, WARM, tool])

    def downloaded(tool: str) -> int:
        return max(sample.traffic.downloaded for sample in samples[ONE_FILE, WARM, tool])

    rows = []
    for name, target in REQUEST_TARGETS.items():
        own, peer = requests(name, "sis"), requests(name, "restic")
        verdict = against(f"{own / target:.2f}× the limit of {target}", own <= target)
        rows.append([f"{name}, {WARM}: requests", str(own), str(peer), verdict])
    own, peer = downloaded("sis"), downloaded("restic")
    limit = ONE_FILE_DOWNLOAD_TARGET
    verdict = against(f"{own / limit:.2f}× the limit of {spelled(limit, 'B')}", own <= limit)
    rows.append([f"{ONE_FILE}, {WARM}: downloaded", spelled(own, "B"), spelled(peer, "B"), verdict])
    return rows


def freed_row(samples: Samples) -> list[str]:
    """Shows that both tools did the work that was timed."""
    freed = (min(sample.freed for sample in samples[FORGET, WARM, tool]) for tool in ["sis", "restic"])
    return [f"{FORGET}: freed", *(spelled(amount, "B") for amount in freed), ""]


def time_row(samples: Samples, name: str, cache: str) -> list[str]:
    own, peer = (median(sample.seconds for sample in samples[name, cache, tool]) for tool in ["sis", "restic"])
    verdict = against(f"{peer / own:.2f}× as fast as restic", own < peer)
    return [f"{name}, {cache}", spelled(own, "s"), spelled(peer, "s"), verdict]


def bucket(session: Session) -> None:
    """200 sets in a bucket 60 ms away, beside restic (needs minio or micromamba on PATH)"""
    minio, sets = session.minio, set_count(session)
    if minio is None:
        session.note("The section `bucket` is left out: neither minio nor micromamba is on PATH.")
        return
    tools = [SIS_IN_BUCKET, RESTIC_IN_BUCKET]
    filled = {tool: filled_bucket(session.inputs, tool, sets - 1, minio) for tool in tools}
    samples: Samples = defaultdict(list)
    for _ in range(session.runs):
        for cache in WARM, NO_CACHE:
            for tool in tools:
                for name, sample in run_commands(session, tool, cache, filled[tool], minio).items():
                    samples[name, cache, tool.name].append(sample)

    session.results.versions[RESTIC.name] = RESTIC.version()
    caption = (
        f"{sets} encrypted sets of photos of {spelled(PHOTO_SIZE, 'B')}: {FIRST_PHOTOS} in the first, "
        f"and {FURTHER_PHOTOS} more in each further one.\n"
        f"The round trip is {ROUND_TRIP * 1000:.0f} ms. Runs of each command: {session.runs}."
    )
    times = [time_row(samples, name, cache) for cache in (WARM, NO_CACHE) for name in commands(SIS_IN_BUCKET, cache)]
    rows = [*traffic_rows(samples), *times, freed_row(samples)]
    session.table("Many sets in a bucket", caption, ["", "sis", "restic", "against the target"], rows)
