"""A microscope's optics, in OME's words, which CZI shares."""

from dataclasses import replace

from mfoe.files.image import Optics

IMMERSIONS = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}
MODES = {
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "SpinningDiskConfocal": "confocal",
}


def of_mode(optics: Optics, mode: str, contrast: str) -> Optics:
    """Add an ``AcquisitionMode`` and a ``ContrastMethod``. Either may be empty."""
    if contrast not in ("", "Fluorescence", "Other"):
        return replace(optics, mode=contrast)
    return replace(optics, mode=MODES.get(mode, mode) or None)


def in_airy_units(micrometres: float | None, zoom: float | None, optics: Optics) -> float | None:
    """Return the diameter of a pinhole that lies behind a magnification of `zoom`."""
    if not (micrometres and zoom and optics.na and optics.wavelength):
        return None
    units = 1e3 * micrometres / zoom / (1.22 * optics.wavelength / optics.na)
    # Some files state the size in the sample, or behind further lenses.
    return round(units, 3) if 0.2 < units < 10 else None
