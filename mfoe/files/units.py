"""Lengths and times, in the spellings of TIFF, ImageJ, OME and OME-Zarr."""

PREFIXES = {
    1e-12: ["p", "pico"],
    1e-9: ["n", "nano"],
    1e-6: ["u", "\xb5", "\u03bc", "\\u00B5", "micro"],
    1e-3: ["m", "milli"],
    1e-2: ["c", "centi"],
    1.0: [""],
}


def _prefixed(scale: float, *names: str) -> dict[str, float]:
    return {p + name: scale * size for size in PREFIXES for p in PREFIXES[size] for name in names}


MILLIMETRES = _prefixed(1e3, "m", "meter") | {"micron": 1e-3, "microns": 1e-3}
MILLIMETRES |= {"inch": 25.4, "in": 25.4, "angstrom": 1e-7, "\xc5": 1e-7, "\u212b": 1e-7}
SECONDS = _prefixed(1, "s", "sec", "second") | {"min": 60, "minute": 60, "h": 3600, "hour": 3600}


def millimetres(value: float | None, unit: str | None) -> float | None:
    """Convert a length, if it is one and its unit is known."""
    return value * MILLIMETRES[unit] if value and value > 0 and unit in MILLIMETRES else None


def seconds(value: float | None, unit: str | None) -> float | None:
    """Convert a time, if it is one and its unit is known."""
    return value * SECONDS[unit] if value and value > 0 and unit in SECONDS else None
