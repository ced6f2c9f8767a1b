"""A trained regularizer, and its file format (see ``docs/weights.md``)."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from mfoe._util.arrays import Host
from mfoe._util.atomic import atomic_path
from mfoe._util.npy import read_header
from mfoe.model import starter
from mfoe.model.filters import squared_norm
from mfoe.model.guide import IMAGE_TASKS, Guide, check_layers, widths_of
from mfoe.model.potentials import BALLS, MoreauDifference, Potential, Spline

# 1 has no guide, 2 has just the two networks for images, 3 has any of them, 4 has a guide for
# any noise, and 5 has that guide's own pilot network. The oldest that fits is written.
FORMAT_VERSION = 5
SHIPPED = Path(__file__).parents[1] / "data"
# What the fused kernels can hold.
MAX_MEMBERS, MAX_FILTER_SIZE = 64, 25
# A thousand times the default model. An archive that declares more is not unpacked.
MAX_BYTES = 2**26


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """The parameters of a trained regularizer. Get them from `Weights.load`.

    Attributes
    ----------
    filters : ndarray
        Shape (K, d, channels, size, size), applied by cross-correlation. Each has zero mean, and
        together they have norm 1.
    lam : float
        The trained lambda.
    training : dict
        How they were trained: data, recipe and seed.
    guide : object or None
        Where there is one, a solve has a second pass, whose experts it sets for each pixel.

    Examples
    --------
    >>> mfoe.Weights.load("bsd.npz").filters.shape
    (15, 4, 1, 11, 11)
    """

    filters: Host
    potential: Potential
    lam: float
    knot_sigmas: Host  # increasing noise levels
    knot_mus: Host  # (knots, K): mu at each of them
    training: Mapping[str, Any] = field(default_factory=dict)
    guide: Guide | None = None

    def __post_init__(self) -> None:
        for name, values in self._numbers().items():
            if not np.isfinite(values).all():
                raise ValueError(f"'{name}' holds NaN or infinity")
        _check_filters(self.filters)
        self.potential.check(*self.filters.shape[:2])
        if self.guide is not None:
            self.guide.check(*self.filters.shape[:3])
            if (pilot := self.guide.pilot) is not None:
                check_layers("pilot", pilot, starter.layer_shapes(self.channels, widths_of(pilot)))
        sigmas, mus = self.knot_sigmas, self.knot_mus
        if sigmas.ndim != 1 or sigmas.size < 2 or np.any(np.diff(sigmas, prepend=0) <= 0):
            raise ValueError("'sigma' must list at least two positive, increasing noise levels")
        if mus.shape != (sigmas.size, len(self.filters)) or mus.min() <= 0 or self.lam <= 0:
            raise ValueError("'lam' must be positive, and 'mu' too, for each sigma and group")
        # Back ends keep what they derive from the arrays.
        for values in self._numbers().values():
            values.flags.writeable = False

    def __repr__(self) -> str:
        groups, members, channels, size, _ = self.filters.shape
        colour = f" across {channels} channels" if channels > 1 else ""
        kind = self.potential.kind + (", guided" if self.guide else "")
        return f"<Weights: {groups}x{members} filters of {size}x{size}{colour}, {kind}>"

    @property
    def channels(self) -> int:
        """The number of image channels that the filters span: 1 for grey, 3 for colour."""
        return int(self.filters.shape[2])

    def mu(self, sigma: ArrayLike) -> Host:
        """Return mu at the noise levels `sigma` of the unit scale, with a last axis of K."""
        return interpolation(np.asarray(sigma, dtype=np.float64), self.knot_sigmas) @ self.knot_mus

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Weights") -> "Weights":
        """Read and check weights, from a path or by a shipped name such as ``"bsd.npz"``.

        An existing file wins over a shipped name.
        """
        if isinstance(source, Weights):
            return source
        if not isinstance(source, str | os.PathLike):
            raise TypeError(
                f"weights is a {type(source).__name__}; pass a shipped name, a path or mfoe.Weights"
            )
        if Path(source).is_file():
            return read(Path(source))
        if os.fspath(source) in shipped_names():
            return shipped(os.fspath(source))
        raise FileNotFoundError(
            f"there is no weights file '{os.fspath(source)}'; "
            f"pass an existing path, or one of {', '.join(shipped_names())}"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a plain ``.npz`` file, whole or not at all."""
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            self._write(file)

    @cached_property
    def _unguided(self) -> "Weights":
        return replace(self, guide=None) if self.guide else self

    @cached_property
    def _pilot(self) -> starter.Starter:
        """The network whose guess a guide for any noise reads: its own, or the shipped one."""
        if self.guide is None or self.guide.pilot is None:
            return starter.shipped(self.channels, pilot=True)
        return starter.Starter({name: a.astype(np.float32) for name, a in self.guide.pilot.items()})

    def _write(self, file: IO[bytes]) -> None:
        tasks = set(self.guide.networks if self.guide else ())
        version = 1 if not tasks else 2 if tasks == set(IMAGE_TASKS) else 3
        if self.guide is not None:
            version = 5 if self.guide.pilot else 4 if self.guide.any_noise else version
        entries: dict[str, Any] = {
            "format_version": version,
            "potential": self.potential.kind,
            "training": json.dumps(dict(self.training)),
            **self._numbers(),
        }
        np.savez(file, **entries)

    def _numbers(self) -> dict[str, Host]:
        shape = {k: v for k, v in vars(self.potential).items() if isinstance(v, np.ndarray)}
        table = {"sigma": self.knot_sigmas, "mu": self.knot_mus}
        guide = self.guide.entries() if self.guide else {}
        return {"filters": self.filters, "lam": np.asarray(self.lam), **table, **shape, **guide}


def shipped_names() -> list[str]:
    """Return the names of the weights that come with the package."""
    return sorted(path.name for path in SHIPPED.glob("*.npz"))


def interpolation(sigma: Host, knots: Host) -> Host:
    """Return each knot's share in mu(sigma): linear between knots, proportional outside."""
    inside = np.clip(sigma, knots[0], knots[-1])[..., None]
    position = np.interp(inside, knots, np.arange(knots.size))
    return np.maximum(1 - np.abs(position - np.arange(knots.size)), 0) * sigma[..., None] / inside


def _check_filters(filters: Host) -> None:
    if filters.ndim != 5 or filters.size == 0 or filters.shape[3] != filters.shape[4]:
        raise ValueError(f"'filters' has shape {filters.shape}, not (K, d, channels, size, size)")
    _, members, channels, size, _ = filters.shape
    if members > MAX_MEMBERS or size > MAX_FILTER_SIZE or size % 2 == 0 or channels > 8:
        raise ValueError(
            f"'filters' has shape {filters.shape}, but a group holds at most {MAX_MEMBERS} filters "
            f"across at most 8 channels, of an odd size up to {MAX_FILTER_SIZE}"
        )
    if np.abs(filters.sum(axis=(3, 4))).max() > 1e-5:
        raise ValueError("the filters must have zero mean")
    norm = math.sqrt(squared_norm(filters.reshape(-1, *filters.shape[2:])))
    if abs(norm - 1) > 0.01:
        raise ValueError(f"the filter bank must have norm 1, but has {norm:.4g}")


@cache
def shipped(name: str) -> Weights:
    """Return weights that come with the package, whatever files lie in the current folder."""
    return read(SHIPPED / name)


def read(path: Path | IO[bytes]) -> Weights:
    """Return the weights in a file."""
    try:
        return _from_entries(_read_entries(path))
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not an .npz archive ({error}); "
            "copy it again, or write it with training.fit or training.convert"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be used as weights: {error}") from None


def _read_entries(path: Path | IO[bytes]) -> dict[str, Host]:
    """Unpack an archive, after checking what each header declares."""
    entries, budget = {}, MAX_BYTES
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                raise ValueError(
                    f"it holds '{name}', which is no array; if it is a torch checkpoint, "
                    "convert it with `python -m training.convert`"
                )
            with archive.open(name) as file:
                shape, dtype = read_header(file)
                if dtype.hasobject:
                    raise ValueError(
                        f"'{name}' is pickled, and loading it could run code; save plain arrays"
                    )
                budget -= abs(math.prod(shape)) * max(dtype.itemsize, 1)
                if budget < 0:
                    raise ValueError(f"it declares more than the limit of {MAX_BYTES >> 20} MiB")
                file.seek(0)
                values = np.lib.format.read_array(file, allow_pickle=False)
            entries[name.removesuffix(".npy")] = values
    return entries


def _from_entries(entries: dict[str, Host]) -> Weights:
    def entry(name: str, kinds: str = "fiu", scalar: bool = False) -> Any:
        if name not in entries:
            raise ValueError(f"it has no '{name}'; training.fit and training.convert write weights")
        values = entries[name]
        if values.dtype.kind not in kinds or (scalar and values.ndim):
            raise ValueError(f"'{name}' cannot be {values.dtype} of shape {values.shape}")
        return values.item() if scalar else values.astype(np.float64)

    version = entry("format_version", "iu", scalar=True)
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this mfoe reads up to {FORMAT_VERSION}; "
            "upgrade mfoe"
        )
    kind = entry("potential", "U", scalar=True)
    if kind != Spline.kind and kind not in BALLS:
        raise ValueError(f"its potential '{kind}' is unknown; upgrade mfoe")
    training = json.loads(entry("training", "U", scalar=True))
    if not isinstance(training, dict):
        raise ValueError("'training' must be a JSON object")
    guide = Guide.from_entries(entries) if version > 1 else None
    if guide is not None and version == 2:  # a missing network is damage there
        guide = Guide({task: guide.networks.get(task, {}) for task in IMAGE_TASKS})
    if guide is not None and version == 5:  # as is a missing pilot here
        guide = replace(guide, pilot=guide.pilot or {})
    return Weights(
        filters=entry("filters"),
        potential=MoreauDifference(kind, entry("Q"), entry("tau"))
        if kind in BALLS
        else Spline(entry("derivative")),
        lam=float(entry("lam", scalar=True)),
        knot_sigmas=entry("sigma"),
        knot_mus=entry("mu"),
        training=training,
        guide=guide,
    )
