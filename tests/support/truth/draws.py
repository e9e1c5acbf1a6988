"""Parameters drawn from a seed, unless the caller has fixed them."""

import math
import random
from types import SimpleNamespace

import numpy as np


class Draws:
    """Each name has a random stream of its own, so that fixing or adding one moves no other."""

    def __init__(self, seed, fixed):
        self.seed, self.fixed, self.drawn = seed, fixed, SimpleNamespace()

    def stream(self, name):
        return random.Random(f"{self.seed}/{name}")

    def normals(self, name, count):
        return np.random.default_rng(self.stream(name).getrandbits(64)).standard_normal(count)

    def default(self, name, value):
        value = self.fixed.get(name, value)
        setattr(self.drawn, name, value)
        return value

    def choice(self, name, *options):
        return self.default(name, self.stream(name).choice(options))

    def uniform(self, name, low, high):
        return self.default(name, self.stream(name).uniform(low, high))

    def log_uniform(self, name, low, high):
        return self.default(name, math.exp(self.stream(name).uniform(math.log(low), math.log(high))))

    def sometimes(self, name, low, high):
        """An effect that half of the draws lack. Fix it as True to have it drawn every time."""
        stream = self.stream(name)
        present, size = stream.random() < 0.5, stream.uniform(low, high)
        if self.fixed.get(name) is True:
            self.fixed = self.fixed | {name: size}
        return self.default(name, size if present else 0.0)

    def finish(self):
        if unknown := self.fixed.keys() - vars(self.drawn).keys():
            raise TypeError(f"This test has no parameter {', '.join(sorted(unknown))}")
        return self.drawn
