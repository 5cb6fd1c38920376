"""Measures sis beside its peers, and prints every result so far. docs/benchmark.md has the method."""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import alone
import on_corpora
from bucket import bucket
from bulk import bulk
from histories import NIGHTS, Histories
from lazy import lazy
from link import ROUTES, link
from machine import describe, remove
from many_sets import find
from nights import nights
from nights_chart import nights_chart
from release import build_release, release
from report import chart, markdown
from results import Results
from s3_server import find_minio
from scale import millions
from session import Session
from tools import SIS, TOOLS

HERE = Path(__file__).resolve().parent
CORPUS_SECTIONS = [*on_corpora.SECTIONS, release]
OTHER_SECTIONS = [*alone.SECTIONS, bulk, nights, bucket, link, lazy, millions, find]
SECTIONS = {section.__name__: section.__doc__ for section in [*CORPUS_SECTIONS, *OTHER_SECTIONS]}


def parse_arguments() -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).resolve()

    def names(text: str) -> list[str]:
        return text.split(",")

    def counts(text: str) -> list[int]:
        return [int(count) for count in names(text)]

    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:12}{purpose}" for name, purpose in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, tools = parser.add_argument, [tool.name for tool in TOOLS]
    add("sections", nargs="*", metavar="SECTION", help="what to measure (default: all)")
    add("--tools", type=names, metavar="A,B", help=f"from {', '.join(tools)} (default: all that are on PATH)")
    add("--corpus", type=names, default=["releases", "images"], metavar="A,B", help="default: releases,images")
    add("--corpora", type=path, metavar="DIR", help="where corpora are, or are built (default: corpora in --dir)")
    add("--histories", type=names, default=list(NIGHTS), metavar="A,B", help=f"from {', '.join(NIGHTS)} (default: all)")
    add("--routes", type=names, default=list(ROUTES), metavar="A,B", help=f"from {', '.join(ROUTES)} (default: all)")
    add("--dir", type=path, default=HERE.parent / "target/bench", help="for work and results (default: target/bench)")
    add("--sis", type=path, metavar="FILE", help="measure this program instead of building one")
    add("--released", type=path, metavar="FILE", help="the released sis (default: build it from git)")
    add("--files", type=counts, default=[10**6, 10**7], metavar="N,M", help="the two sizes of the section `millions`")
    add("--runs", type=int, default=3, metavar="N", help="take the median of N runs (default: 3)")
    add("--shrink", type=int, default=1, metavar="N", help="make generated input N times smaller, for a trial")
    add("--report", action="store_true", help="measure nothing")
    add("--publish", action="store_true", help="write the tables and the charts into docs/")
    arguments = parser.parse_args()
    for unknown in (set(arguments.sections) - set(SECTIONS)) | (set(arguments.tools or []) - set(tools)):
        parser.error(f"there is no section or tool named {unknown}")
    for unknown in set(arguments.histories) - set(NIGHTS):
        parser.error(f"there is no history named {unknown}")
    for unknown in set(arguments.routes) - set(ROUTES):
        parser.error(f"there is no route named {unknown}")
    if len(arguments.files) != 2 or not 100 * arguments.shrink <= arguments.files[0] < arguments.files[1]:
        parser.error("--files takes two rising numbers, which --shrink must leave at 100 or more")
    if not arguments.report and os.geteuid() != 0:
        parser.error("measuring needs root, to mount file systems")
    arguments.corpora = arguments.corpora or arguments.dir / "corpora"
    return arguments


def build_sis() -> Path:
    root = HERE.parent / "target/bench"
    options: list[str | Path] = ["--locked", "--force", "--path", HERE.parent, "--root", root]
    subprocess.run(["cargo", "install", *options], check=True)
    return root / "bin/sis"


def find_corpus(arguments: argparse.Namespace, name: str) -> Path:
    subprocess.run([HERE / "make-corpus", arguments.corpora, name], check=True)
    tree: Path = arguments.corpora / name
    return tree


def measure(arguments: argparse.Namespace, results: Results, top: Path) -> None:
    chosen = arguments.sections or SECTIONS
    sections = [section for section in CORPUS_SECTIONS if section.__name__ in chosen]
    trees = [find_corpus(arguments, name) for name in arguments.corpus if sections]
    shutil.copy(arguments.sis or build_sis(), top / "sis")
    work, inputs = top / "work", arguments.dir / "inputs"
    inputs.mkdir(exist_ok=True)
    # Building and installing need the user's settings, which are dropped below.
    released_sis = (arguments.released or build_release(inputs)) if release in sections else None
    minio = find_minio(inputs) if {bucket.__name__, link.__name__, lazy.__name__} & set(chosen) else None
    images = find_corpus(arguments, "images") if {bulk.__name__, link.__name__, lazy.__name__} & set(chosen) else None
    if nights.__name__ in chosen:
        for history in arguments.histories:
            Histories(inputs, arguments.shrink).build(history)
    # The peers keep their caches under HOME, and no setting of the user's may reach them.
    search_path = f"{top}:{os.environ['PATH']}"
    os.environ.clear()
    os.environ.update(PATH=search_path, HOME=str(work / "home"), SIS_CORPORA=str(arguments.corpora))
    os.environ.update(LANG="C.UTF-8", RESTIC_PASSWORD="x", RUSTIC_PASSWORD="x")

    tools = [tool for tool in TOOLS if (tool.name in arguments.tools if arguments.tools else tool.is_installed())]
    results.versions[SIS.name] = SIS.version()
    session = Session(
        work=work,
        inputs=inputs,
        tools=tools,
        runs=arguments.runs,
        shrink=arguments.shrink,
        file_counts=arguments.files,
        histories=arguments.histories,
        images=images,
        routes=arguments.routes,
        released_sis=released_sis,
        minio=minio,
        results=results,
        results_path=arguments.dir / "results.json",
    )
    os.environ.update(XDG_CACHE_HOME=str(session.cache))

    def afresh() -> Session:
        remove(work)
        (work / "home").mkdir(parents=True)
        return session

    for section in sections:
        for tree in trees:
            section(afresh(), tree)
    for other_section in OTHER_SECTIONS:
        if other_section.__name__ in chosen:
            other_section(afresh())


def publish(results: Results) -> None:
    page = HERE.parent / "docs/benchmark.md"
    charts = "![Times and sizes; shorter is better](benchmark.svg)\n\n"
    if results.nights:
        charts += "![The size of each archive by night; lower is better](nights.svg)\n\n"
        page.with_name("nights.svg").write_text(nights_chart(results))
    tables = f"## Results\n\n{charts}{markdown(results)}\n"
    page.write_text(re.sub(r"^## Results\n.*?(?=^## )", lambda _: tables, page.read_text(), flags=re.M | re.S))
    page.with_suffix(".svg").write_text(chart(results))
    results.save(HERE / "results.json")


def main() -> None:
    arguments = parse_arguments()
    # A run that is told to end still unmounts its file systems and stops its server.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    arguments.dir.mkdir(parents=True, exist_ok=True)
    # A first run starts from the published results, so that publishing one section keeps the others.
    earlier = arguments.dir / "results.json"
    results = Results.load(earlier if earlier.exists() else HERE / "results.json")
    if not arguments.report:
        machine = describe(arguments.dir)
        if results.machine != machine:
            results = Results(machine)
        top = Path(tempfile.mkdtemp(prefix="run-", dir=arguments.dir))
        try:
            measure(arguments, results, top)
        finally:
            remove(top)
    if not results.machine:
        sys.exit(f"Nothing has been measured in {arguments.dir}.")
    print(markdown(results), end="")
    (arguments.dir / "chart.svg").write_text(chart(results))
    if results.nights:
        (arguments.dir / "nights.svg").write_text(nights_chart(results))
    if arguments.publish:
        publish(results)


if __name__ == "__main__":
    main()
