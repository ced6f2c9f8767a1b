"""Everything that decides a training run, and its TOML form."""

import difflib
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mfoe.solvers import SOLVERS

PRESETS = Path(__file__).parent / "presets"

_CHOICES = {
    "potential": ("linf", "l2", "wcrr", "wcrr-free"),
    "normalization": ("mean", "peak"),
    "noise_model": ("polynomial", "network"),
    "noise": ("white", "camera", "any"),
    "noisy": ("", "images", "mri", "ct"),
    "loss": ("l2", "l1"),
    "solver": tuple(SOLVERS),
    "backward": ("cg", "broyden"),
    "optimizer": ("soap", "adam"),
    "schedule": ("linear", "steps"),
    "channels": (1, 3),
    "ndim": (2, 3),
    "guide": ("none", "denoising", "inverse", "both", "volume"),
}
_MAY_BE_ZERO = {
    "final_lam",
    "window",
    "damping",
    "weight_decay",
    "seed",
    "blurred",
    "estimator_width",
}


@dataclass(frozen=True)
class Recipe:
    """The model and how to train it.

    Parameters
    ----------
    potential : str
        ``"linf"``, ``"l2"``, ``"wcrr"`` or ``"wcrr-free"``.
    groups, members : int
        The paper's K and d.
    channels, ndim : int
        1 or 3, and 2 or 3. Cubes are cut from stacks, and single images are filmed in motion.
    factor_sizes, factor_widths : tuple of int
        The convolutions that compose the filters, and the channels between them.
    orbits : tuple of int
        Ties runs of 1, 2, 4 or 8 groups under turns and flips. With an entry for each group of the
        starting weights, the start is their mean over those symmetries.
    window : float
        The width in pixels of a Gaussian on the initial factors, or 0.
    normalization : str
        Divides the filters by the ``"mean"`` or the ``"peak"`` of their spectrum.
    noise_model : str
        mu over sigma, as the exponential of a ``"polynomial"``, or the paper's ``"network"``.
    initial_lam, final_lam : float
        Lambda rises from one to the other over four fifths of the run, and the iterations with its
        root. With a `final_lam` of 0 it is learned. Then raise `max_iter` until the solves
        converge, as a truncated solve drives lambda up. Starting weights keep their own.
    batch, patch : int
        Examples a step, and their side. A multiple of 22 fills the CPU kernel's tiles.
    max_sigma : float
        Noise levels are spread evenly up to this.
    noise : str
        ``"white"``, ``"camera"``, or for a guide or a starter, ``"any"``.
    loss : str
        The ``"l2"`` or ``"l1"`` norm of each patch's error, over the root of sigma.
    blurred, blurred_weight : int, float
        How many further patches a step deblurs, and the weight of their mean error.
    solver, tol, max_iter : str, float, int
        The forward pass.
    backward, backward_steps, damping : str, int, float
        The backward pass, by ``"cg"`` or ``"broyden"``, and what is added to its Hessian.
    steps, seed : int
        The seed decides the initial parameters and every batch.
    optimizer, schedule : str
        ``"soap"`` or ``"adam"``. The rates fall to zero (``"linear"``), or in ``"steps"``.
    filter_rate, noise_rate, rate, weight_decay : float
        The learning rates of the filters, of mu and of the rest. The decay keeps the steps large.
    guide : str
        Trains the guide for ``"denoising"``, ``"inverse"``, ``"both"`` or ``"volume"`` in place of
        the filters. A network that has not been trained starts as a copy of one that has.
    guide_widths, starter_widths : tuple of int
        A new network's planes at 2, 4 and 8 pixels, and in its last layer. Giving the second
        trains a starter in place of all else.
    guide_from, pilot_from, estimator_from : str
        Files: guided weights whose layers start a new guide; the pilot network that the guide is
        to read and to hold; a noise estimator to go on from.
    reuse : int
        How often each example of a guide or of the estimator is used, on average.
    estimator_width, solved_shots : int
        A width above 0 trains the noise estimator in place of all else. Its last layer is fitted
        to so many solved shots.
    noisy : str
        ``"images"``, ``"mri"`` or ``"ct"``, as ``--noisy`` sets it.
    """

    # The model
    potential: str = "linf"
    groups: int = 15
    members: int = 4
    channels: int = 1
    factor_sizes: tuple[int, ...] = (3, 5, 5)
    factor_widths: tuple[int, ...] = (4, 8)
    orbits: tuple[int, ...] = ()
    window: float = 0.8
    normalization: str = "mean"
    noise_model: str = "polynomial"
    initial_lam: float = 18.0
    final_lam: float = 50.0
    # The examples
    batch: int = 8
    patch: int = 66  # three of the CPU kernel's 22-pixel squares a side
    max_sigma: float = 0.2
    loss: str = "l2"
    blurred: int = 0
    blurred_weight: float = 0.5
    # The inner problem and its adjoint
    solver: str = "lbfgs"
    tol: float = 1e-4
    max_iter: int = 42
    backward: str = "cg"
    backward_steps: int = 11
    damping: float = 0.3
    # The outer problem
    steps: int = 5500
    optimizer: str = "soap"
    filter_rate: float = 0.015
    weight_decay: float = 0.1
    noise_rate: float = 0.02
    rate: float = 0.05
    schedule: str = "linear"
    seed: int = 0
    noise: str = "white"  # of the examples
    ndim: int = 2
    # The guide, which is trained in place of all else
    guide: str = "none"
    guide_widths: tuple[int, ...] = (48, 64, 80, 64)
    guide_from: str = ""
    reuse: int = 8
    # The noise estimator, which is likewise trained in place of all else
    estimator_width: int = 0
    solved_shots: int = 3200
    # And so is the starter
    starter_widths: tuple[int, ...] = ()
    estimator_from: str = ""
    pilot_from: str = ""  # for a guide
    noisy: str = ""  # the kind of data, if none is clean

    def __post_init__(self) -> None:
        for field in fields(self):
            _check_setting(field.name, getattr(self, field.name), field.default)
        if len(self.factor_widths) != len(self.factor_sizes) - 1:
            raise ValueError("factor_widths must have one entry fewer than factor_sizes")
        if any(size % 2 == 0 for size in self.factor_sizes):
            raise ValueError(f"factor_sizes is {self.factor_sizes}; use odd sizes")
        if self.orbits and (sum(self.orbits) != self.groups or set(self.orbits) - {1, 2, 4, 8}):
            raise ValueError(
                f"orbits must be 1, 2, 4 or 8 each, and add up to {self.groups} groups"
            )
        if self.ndim == 3 and (self.blurred, self.noise) != (0, "white"):
            raise ValueError("volumes train on white noise alone; leave out blurred and noise")
        if self.guide != "none" and (self.guide == "volume") != (self.ndim == 3):
            raise ValueError("guide = 'volume' and ndim = 3 go together; set both or neither")
        if self.noise == "any" and self.guide == "none" and not self.starter_widths:
            raise ValueError("noise = 'any' is for a guide or a starter; leave out noise")
        if self.noisy and self.guide != ("denoising" if self.noisy == "images" else "inverse"):
            raise ValueError(
                "--noisy takes a recipe that is based on 'noisy', or for scans on 'noisy-scans'; "
                "leave out --recipe and guide"
            )
        if self.pilot_from and (self.guide == "none" or self.noise != "any"):
            raise ValueError("pilot_from is for a guide with noise = 'any'; leave out pilot_from")
        if self.estimator_width and (
            self.estimator_width % 4 or (self.channels, self.ndim, self.guide) != (1, 2, "none")
        ):
            raise ValueError(
                "the noise estimator reads grey images, at a width that is a multiple of 4; change "
                "estimator_width, or leave out channels, ndim and guide"
            )
        if self.starter_widths and (len(self.starter_widths), self.ndim) != (4, 2):
            raise ValueError("the starter is for images, and starter_widths are four numbers")
        if len(self.guide_widths) != 4:
            raise ValueError(f"guide_widths is {self.guide_widths}; give four numbers")
        if self.potential.startswith("wcrr") and (self.members, self.normalization) != (1, "peak"):
            raise ValueError("the WCRR needs members = 1 and normalization = 'peak'")

    @classmethod
    def load(cls, source: str | Path = "default", **changes: Any) -> "Recipe":
        """Read a preset by its name, or a TOML file, whose ``preset`` key names its base."""
        return cls.from_settings({**_read(source), **changes})

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Recipe":
        """Make a recipe from what `settings` returned, or from a part of it."""
        names = [field.name for field in fields(cls)]
        for name in settings.keys() - names:
            near = difflib.get_close_matches(name, names) or names
            raise ValueError(f"'{name}' is not a setting; use one of {', '.join(near)}")
        frozen: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()}
        return cls(**frozen)

    def settings(self) -> dict[str, Any]:
        """Return the recipe as plain numbers, strings and lists."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}


def preset_names() -> list[str]:
    """Return the names of the recipes that come with the package."""
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def _check_setting(name: str, value: Any, default: Any) -> None:
    kinds = (int, float) if isinstance(default, float) else (type(default),)
    if type(value) not in kinds:
        raise ValueError(f"{name} is {value!r}; give something like {default!r}")
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise ValueError(f"{name} is {value!r}; use one of {_CHOICES[name]}")
    elif isinstance(value, tuple):
        if not all(type(entry) is int and entry > 0 for entry in value):
            raise ValueError(f"{name} is {value!r}; give a list of positive integers")
    elif isinstance(value, str):
        return
    elif not (0 < value < float("inf") or (value == 0 and name in _MAY_BE_ZERO)):
        raise ValueError(f"{name} is {value!r}; give a positive number")


def _read(source: str | Path) -> dict[str, Any]:
    path = Path(source) if Path(source).is_file() else _preset_path(source)
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from None
    base = _read(_preset_path(settings.pop("preset"))) if "preset" in settings else {}
    return {**base, **settings}


def _preset_path(name: str | Path) -> Path:
    if str(name) not in preset_names():
        raise FileNotFoundError(
            f"there is no recipe '{name}'; give a TOML file, or one of {', '.join(preset_names())}"
        )
    return PRESETS / f"{name}.toml"
