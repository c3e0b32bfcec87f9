"""Runs the README's first example, and draws its picture."""

import re
from pathlib import Path

import sgdkit as sk
from examples.common import panels, save

text, names = (Path(__file__).parent.parent / "README.md").read_text(), {}
exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
sk.plot.sensitivity(names["runs"], "rate", *panels(1, scale=1.1), by="width")
save("readme")
