"""The paper's own MRI and CT images, for those who have them."""

from pathlib import Path

import numpy as np

from mfoe._util.arrays import Host

VALIDATION, TEST = 10, 50  # images, as in the paper
CONTRASTS = {"PD": "CORPD_FBK", "PDFS": "CORPDFS_FBK"}


def fastmri(folder: Path, contrast: str, split: str) -> list[Host]:
    """Return the middle slices of knee volumes: the first ten to validate, the next to test."""
    import h5py

    slices = []
    for path in sorted(folder.glob("*.h5")):
        with h5py.File(path) as file:
            names = [name for name in ("reconstruction_esc", "reconstruction_rss") if name in file]
            if names and file.attrs.get("acquisition") == CONTRASTS[contrast]:
                volume = file[names[0]]
                slices.append(_unit_scale(volume[len(volume) // 2]))
        if len(slices) == VALIDATION + TEST:
            break
    if len(slices) <= VALIDATION:
        raise ValueError(
            f"{folder} holds {len(slices)} fully sampled {contrast} volumes, but over {VALIDATION} "
            "are needed; name a folder of fastMRI's knee files, such as singlecoil_val"
        )
    return slices[:VALIDATION] if split == "val" else slices[VALIDATION:]


def lodopab(folder: Path, split: str) -> list[Host]:
    """Return the first slices of LoDoPaB-CT's validation or test part."""
    import h5py

    part, count = ("validation", VALIDATION) if split == "val" else ("test", TEST)
    path = folder / f"ground_truth_{part}_000.hdf5"
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}; unpack LoDoPaB's ground_truth_{part} there")
    with h5py.File(path) as file:
        return [_unit_scale(image) for image in file["data"][:count]]


def _unit_scale(image: Host) -> Host:
    return np.asarray((image - image.min()) / (np.ptp(image) or 1), np.float32)
