import numpy as np


def uniform(*shape):
    return np.random.default_rng(1).random(shape)


def waves(*shape):
    real, imaginary = np.random.default_rng(2).normal(size=(2, *shape))
    return real + 1j * imaginary
