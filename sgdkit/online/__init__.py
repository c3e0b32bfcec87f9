"""Online learning: play x, see a loss, pay it, update."""

from sgdkit.online.learner import Learner
from sgdkit.online.play import Play, play

__all__ = ["Learner", "Play", "play"]
