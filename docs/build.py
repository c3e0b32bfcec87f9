"""Builds the API reference from the docstrings, into out/api."""

from pathlib import Path

import pdoc

import sgdkit as sk

# These modules share a name with a public function, so pdoc would take them for public too.
PRIVATE = ["online.play", "programming.linear_program", "programming.sample_average"]

vars(sk).update({name: getattr(sk, name) for name in sk.__all__})  # pdoc skips lazy names
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc(
    "sgdkit",
    "sgdkit.estimators",
    *(f"!sgdkit.{name}" for name in PRIVATE),
    output_directory=Path("out/api"),
)
