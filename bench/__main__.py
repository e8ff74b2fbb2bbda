"""Runs the benchmarks, all of them or those named, and prints their tables as Markdown."""

import argparse
import importlib

from bench.measure import effort_from

NAMES = (
    "headline",
    "engine",
    "operations",
    "single",
    "venue",
    "latency",
    "ring",
    "memory",
    "growth",
    "stalls",
    "scaling",
    "nats",
    "market",
)

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
effort, arguments = effort_from(parser)
for name in set(arguments.names) - set(NAMES):
    parser.error(f"there is no benchmark {name!r}")
if effort.against and "headline" not in (arguments.names or NAMES):
    parser.error("--against is for the benchmark `headline`: name that too")
for name in arguments.names or NAMES:
    importlib.import_module(f"bench.{name}").report(effort)
