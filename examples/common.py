"""Sizes and figures."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np


def size(full):
    """A twentieth of it under `--small`."""
    return max(full // 20, 2) if "--small" in sys.argv else full


def panels(count, rows=1, scale=1):
    figsize = 4.6 * scale * count, 3.5 * scale * rows
    return np.ravel(plt.subplots(rows, count, figsize=figsize, layout="constrained")[1])


def save(name):
    Path("out").mkdir(exist_ok=True)
    plt.savefig(f"out/{name}.png", dpi=80)
    plt.close()
    print(f"saved out/{name}.png")
