"""Run the examples and the notebook. `--small` is a quick check that they work."""

import runpy
import time
from pathlib import Path

import jax
import nbclient
import nbformat

for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    if path.stem not in ("common", "minilm"):
        print(f"\n== {path.stem}", flush=True)
        began = time.perf_counter()
        runpy.run_module(f"examples.{path.stem}", run_name="__main__")
        jax.clear_caches()
        print(f"({time.perf_counter() - began:.0f} s)")

print("\n== tour", flush=True)
tour = nbformat.read(Path(__file__).parent / "tour.ipynb", 4)
nbformat.write(nbclient.execute(tour, cwd="out"), "out/tour.ipynb")
print("saved out/tour.ipynb")
