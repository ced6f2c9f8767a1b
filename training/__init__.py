"""Bilevel training of mfoe's regularizer, with torch holding the parameters.

The public surface is ``python -m training.fit``, ``python -m training.convert``, and the two
classes below.
"""

from mfoe._util.extras import require

require("torch", "train")

from training.implicit import ImplicitDenoiser  # noqa: E402
from training.recipe import Recipe  # noqa: E402

__all__ = ["ImplicitDenoiser", "Recipe"]
