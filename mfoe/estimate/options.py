"""The options of a solve, checked once."""

import math
import numbers
import reprlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mfoe._util import checks
from mfoe._util.arrays import Array
from mfoe.estimate.chosen import Settings
from mfoe.estimate.film import FilmNoise
from mfoe.noise.inexact import Mismatch
from mfoe.noise.level import Level
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.poisson import Photon
from mfoe.solvers import SOLVERS

#: The kinds of noise that can be named, to be estimated, and what messages call them.
KINDS = {
    "white": "white noise",
    "poisson-gaussian": "Poisson-Gaussian noise",
    "speckle": "speckle",
    "rician": "Rician noise",
    "line-offsets": "noise with offsets of lines",
}
LARGEST_SIGMA = 0.5


@dataclass(frozen=True)
class Options:
    """The keywords of `mfoe.solve` that apply to each image. None leaves the choice open."""

    noise: NoiseModel | str | None = None  #: a model, or one of `KINDS`
    lam: float | None = None
    sigma: float | None = None
    data_range: float | None = None
    bounds: tuple[float, float] | None = None
    solver: str = "lbfgs"
    tol: float | None = None
    max_iter: int | None = None
    per_slice: bool = True
    outliers: bool | None = None
    ndim: int | None = None
    spacing: tuple[float, float, float] | None = None
    padding: float | None = None  #: the value of pixels that were never measured, if it is known
    #: The operator's error, if it was measured elsewhere. It is added to noise that is left open.
    error: Mismatch | None = None
    #: An array given as `noise`, shaped for the user's y. It is cut up along with y.
    deviations: Array | None = field(default=None, compare=False)
    keep_flux: bool | None = None
    fills_gaps: bool = True  #: False spares a denoising the inpainting of its wide gaps
    remember: bool = False  #: whether an outcome holds what its uncertainty needs
    apart: bool = False  #: whether the images of a stack are not even compared
    series: FilmNoise | None = None  #: the noise of the film that an image may be a frame of
    #: Gets each image and its uncertainty, and returns what is handed back in the image's place.
    with_uncertainty: Callable[[Array, Array], Array] | None = None

    @classmethod
    def check(
        cls,
        *,
        noise: Any = None,
        lam: Any = None,
        sigma: Any = None,
        data_range: Any = None,
        bounds: Any = None,
        solver: Any = "lbfgs",
        tol: Any = None,
        max_iter: Any = None,
        per_slice: Any = None,
        outliers: Any = None,
        ndim: Any = None,
        spacing: Any = None,
        keep_flux: Any = None,
    ) -> "Options":
        """Return the options for what a user passed, or raise an error that names the remedy."""
        if solver not in SOLVERS:
            raise ValueError(f"solver is {solver!r}; use one of {', '.join(map(repr, SOLVERS))}")
        each = getattr(noise, "ndim", 0) > 0
        options = cls(
            None if each else _noise(noise),
            checks.number(lam, "lam"),
            checks.number(sigma, "sigma"),
            checks.number(data_range, "data_range"),
            checks.interval(bounds),
            solver,
            checks.number(tol, "tol", zero=True),
            checks.count(max_iter, "max_iter"),
            checks.switch(per_slice, "per_slice") is not False,
            checks.switch(outliers, "outliers"),
            checks.image_axes(ndim),
            checks.spacing(spacing),
            deviations=noise if each else None,
            keep_flux=checks.switch(keep_flux, "keep_flux"),
            apart=bool(per_slice),
        )
        options._warn_of_sigma()
        return options

    def _warn_of_sigma(self) -> None:
        """scikit-image and BM3D call the noise's deviation sigma, in the image's units."""
        if (self.sigma or 0) > LARGEST_SIGMA and self.noise is None and self.data_range is None:
            warnings.warn(
                f"sigma is {self.sigma:g}, but it is a share of the range, and seldom above "
                f"0.2; for the noise's deviation in y's units, pass noise={self.sigma:g} instead",
                stacklevel=4,
            )

    @property
    def settled(self) -> bool:
        """Whether nothing is left to choose."""
        given = self.lam, self.sigma, self.data_range, self.spacing if self.ndim == 3 else ()
        return isinstance(self.noise, NoiseModel) and None not in given

    def settled_by(self, settings: Settings) -> "Options":
        """Return the options that leave nothing open, and give these settings again."""
        chosen = settings.parameters
        return replace(
            self,
            noise=settings.noise,
            lam=chosen.lam,
            sigma=chosen.sigma,
            data_range=chosen.data_range,
            spacing=settings.spacing,
            padding=settings.measurements.padding,
        )

    def keywords(self) -> dict[str, Any]:
        """Return the noise, lam, sigma and data_range, as a user would pass them."""
        noise = self.noise.reported() if isinstance(self.noise, NoiseModel) else self.noise
        return {"noise": noise, "lam": self.lam, "sigma": self.sigma, "data_range": self.data_range}


def _noise(noise: Any) -> NoiseModel | str | None:
    if isinstance(noise, Level):
        return noise.model
    if isinstance(noise, str):
        if noise in KINDS:
            return noise
    elif not isinstance(noise, tuple | list):
        level = checks.number(noise, "noise", zero=True)
        return None if level is None else White(level)
    elif len(noise) == 2 and all(isinstance(n, numbers.Real) and math.isfinite(n) for n in noise):
        gain, offset = map(float, noise)
        if gain > 0 or (gain == 0 and offset >= 0):
            return Photon(gain, offset)
    raise ValueError(
        f"noise is {reprlib.repr(noise):.80}; pass a standard deviation or an array of them, "
        f"one of {', '.join(map(repr, KINDS))}, or the (gain, offset) of the variance "
        "gain * x + offset"
    )
