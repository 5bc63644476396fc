"""Time jaxdoa and its rivals side by side, on whatever device JAX finds."""

import argparse
import pkgutil
import sys

import jaxdoa
from jaxdoa.timing import describe_device

# Each is imported only if it is chosen, since some need libraries of their own.
SECTIONS = {
    "startup": "startup:run",
    "sizes": "startup:sizes",
    "throughput": "throughput:run",
    "rivals": "comparison:rivals",
    "batches": "comparison:batches",
    "stages": "stages:run",
    "accuracy": "accuracy:run",
    "maximum": "maximum:run",
    "blocks": "noise:blocks",
    "assumptions": "noise:assumptions",
    "tails": "noise:tails",
    "machines": "noise:machines",
    "trust": "trust:run",
    "rooms": "rooms:run",
    "waveforms": "waveforms:run",
    "tracking": "tracking:run",
    "live": "live:run",
    "wiring": "wiring:run",
    "training": "training:run",
    "coherent": "learning:coherent",
    "posterior": "learning:posterior",
    "noise": "learning:noise",
    "compilers": "compilers:run",
    "overlap": "overlap:run",
}

parser = argparse.ArgumentParser(
    prog="python -m bench",
    description=__doc__,
    epilog="`against COMMIT [WORD ...]` lists the jobs, or those with such a word in their names, "
    "that are slower than at that commit.",
)
parser.add_argument(
    "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; default: all"
)
chosen = parser.parse_args().sections or list(SECTIONS)
if chosen[0] == "against":
    if len(chosen) < 2:
        parser.error("give the commit to compare with, as in: against HEAD~1")
    print(describe_device(), end="\n\n")
    sys.exit(not pkgutil.resolve_name("bench.against:run")(chosen[1], chosen[2:]))
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
jaxdoa.disable_cache()  # A first call is timed with its compilation.
print(describe_device())
for name in chosen:
    print(f"\n## {name}\n", flush=True)
    pkgutil.resolve_name(f"bench.{SECTIONS[name]}")()
