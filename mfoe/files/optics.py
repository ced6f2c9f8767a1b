"""A microscope's optics, in OME's words, which CZI shares."""

from dataclasses import replace

from mfoe.files.image import Optics

OPEN = 10.0  # Airy units; a wider pinhole changes nothing more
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
    """Return the diameter of a pinhole that lies behind a magnification of `zoom`, if any."""
    if not (micrometres and optics.na and optics.wavelength):
        return None
    units = round(1e3 * micrometres / (zoom or 1) / (1.22 * optics.wavelength / optics.na), 3)
    # Some files state the size in the sample, and others a real size without the magnification.
    return min(units, OPEN) if units > 0.2 and (zoom or units <= OPEN) else None
