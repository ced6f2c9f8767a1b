"""Operators of several parts or channels for the contract test, each a function of a 2-D shape."""

import numpy as np

from mfoe.operators import MRI, BlockDiag, Blur, Downsample, Mask, Mix, Shift, VStack
from tests.operators.cases.arrays import uniform, waves


def small(shape):
    return shape[0] // 2 + 2, shape[1] // 2 + 2


def views(shape):
    return VStack([Blur(uniform(1, 4), shape), Blur(uniform(5, 2), shape), Shift((1, 0), shape)])


def sharpening(shape):
    return VStack([Downsample(2, small(shape)), Mix(uniform(1, 2), small(shape))])


def frames(shape):
    return BlockDiag([Blur(uniform(n, 2), small(shape)) for n in (1, 4)])


PORTABLE = {
    "shift": lambda s: Shift((0.3, -1.6), s),
    "mix": lambda s: Mix(uniform(3, 2), small(s)),
    "mix-complex": lambda s: Mix(waves(2, 2), small(s)),
    "mix-of-blur": lambda s: Mix(uniform(1, 2), small(s)) @ Blur(uniform(2, 3), small(s)),
    "views": views,
    "views-margin": lambda s: views(s).with_margin()[0],
    "views-real-and-complex": lambda s: VStack(
        [Mask(uniform(*s) < 0.5), MRI(uniform(*s) < 0.4, real=True)]
    ),
    "pan-sharpening": sharpening,
    "frames": frames,
    "frames-margin": lambda s: frames(s).with_margin()[0],
    "frames-of-channels": lambda s: BlockDiag([Mix(uniform(n, 2), small(s)) for n in (1, 2)]),
}
OPAQUE = {"stacked-functions": lambda s: VStack([(np.flipud, np.flipud), Downsample(2, s)])}
