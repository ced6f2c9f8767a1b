"""
Training on your own images
===========================

A few steps of fine-tuning on one part of a brick wall, tried on another part. A real run takes
the default number of steps; see :doc:`/training`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
import skimage.io

import mfoe
import mfoe.plot

wall = skimage.data.brick()
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "walls").mkdir()
    skimage.io.imsave(Path(folder, "walls", "wall.png"), wall[:256])
    command = (
        "training.fit --data walls --out wall.npz --init bsd.npz --set steps=30 --set patch=22"
    )
    subprocess.run([sys.executable, "-m", *command.split()], cwd=folder, check=True)
    weights = mfoe.Weights.load(Path(folder, "wall.npz"))

clean = wall[320:448, 192:320]
y = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
images = {
    "noisy": y,
    "bsd.npz": mfoe.solve(y, weights="bsd.npz"),
    "fine-tuned": mfoe.solve(y, weights=weights),
}
mfoe.plot.compare(images, clean).savefig("training.png")
