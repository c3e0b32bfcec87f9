"""Run the benchmarks, print their tables, and rewrite them in bench/results.md."""

import argparse
import importlib
import re
import subprocess
import sys
from pathlib import Path

import jax

TABLES = {
    "projections": "projections.rows",
    "constrained-sweep": "sweeps.constrained",
    "sweep": "sweeps.unconstrained",
    "training": "training.usual",
    "further-training": "training.further",
    "rewrites": "rewrites.rows",
    "records-and-pruning": "networks.rows",
    "untuned": "untuned.rows",
    "tune": "tuning.rows",
    "search": "searches.rows",
    "one-run": "single.dense",
    "sparse": "single.sparse",
    "certified": "certified.rows",
    "cross-validation": "validation.rows",
    "trade-off": "trade_off.rows",
    "jaxopt": "jaxopt_steps.rows",
    "linear-programs": "scale.linear_programs",
    "streaming": "scale.streaming",
    "growth": "scale.growth",
    "first-call": "overheads.first_calls",
    "memory": "overheads.memory",
    "fine-tuning": "fine_tuning.rows",
    "gpu-counts": "gpu_counts.rows",
}
USUAL = [name for name in TABLES if name != "gpu-counts"]  # That one needs the GPU compiler.
HEADER = "| Work | sgdkit | Peer | Speed-up | Target | First calls |\n|---|---|---|---|---|---|"
PAGE = Path(__file__).parent / "results.md"
INTRO = (
    "# Benchmark output\n\n`make bench` writes this file. `docs/benchmarks.md` gives the method.\n"
)


def measure(name):
    module, function = TABLES[name].split(".")
    module = importlib.import_module(f"bench.{module}")
    where = getattr(module, "WHERE", f"on the {jax.default_backend().upper()}")
    lines = [f"JAX {jax.__version__} {where}:", "", getattr(module, "HEADER", HEADER)]
    print(f"\n{name}", *lines, sep="\n", flush=True)
    for row in getattr(module, function)():
        lines.append(row.markdown())
        print(lines[-1], flush=True)
    return "\n".join(lines)


def record(name, table):
    text = PAGE.read_text() if PAGE.exists() else ""
    tables = dict(re.findall(r"^## (\S+)\n\n(.*?)\n*(?=^## |\Z)", text, re.S | re.M)) | {
        name: table
    }
    PAGE.write_text(
        INTRO + "".join(f"\n## {key}\n\n{tables[key]}\n" for key in TABLES if key in tables)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(TABLES)}, by default all; or device alone"
    )
    parser.add_argument("--dry", action="store_true", help="leave the results file as it is")
    parser.add_argument("--small", action="store_true", help="for device: a few tiny rows")
    parser.add_argument("--to", type=Path, default="out/device.md", help="for device: its table")
    parser.add_argument("--seconds", type=float, default=1.5, help="for device: a sweep's length")
    options = parser.parse_args()
    if options.names == ["device"]:
        sys.exit(
            importlib.import_module("bench.device").main(options.to, options.small, options.seconds)
        )
    if unknown := set(options.names) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}")
    if len(options.names) != 1:
        # A process for each, so that no table inherits another's memory or threads.
        for name in options.names or USUAL:
            subprocess.run(
                [sys.executable, "-m", "bench", name, *["--dry"] * options.dry], check=True
            )
        return
    table = measure(*options.names)
    if not options.dry and jax.default_backend() == "cpu":
        record(*options.names, table)


if __name__ == "__main__":
    main()
