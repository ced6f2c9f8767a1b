"""The names of what comes with an image, for the notes on what a result lacks."""

import re
from pathlib import Path

from mfoe._util.extras import require
from mfoe.files import attributes, hdf5, tags
from mfoe.files.image import Metadata

#: ImageJ's entries that `Metadata` has fields for, or that only say how to show the image.
SHOWN = {"unit", "zunit", "tunit", "spacing", "finterval", "mode", "loop", "min", "max"}
LAYOUT = {"OME", "Image", "Pixels", "Channel", "LightPath", "TiffData", "UUID"}  # likewise, OME's


def sidecar_files(path: Path, masks_are_read: bool) -> tuple[str, ...]:
    """Name the files in which programs for maps keep a picture's place, projection and mask."""
    end = path.suffix[1:]
    endings = [(path.stem, one) for one in (f"{end[:1]}{end[-1:]}w", f"{end}w", "wld", "prj")]
    endings += [(path.name, one) for one in ["aux.xml"] + ["msk"] * (not masks_are_read)]
    found = []
    for stem, ending in endings:
        names = f"{stem}.{ending.lower()}", f"{stem}.{ending.upper()}"
        found += [name for name in names if path.with_name(name).is_file()][:1]
    return tuple(f"{name} beside it" for name in found)


def format_specific(metadata: Metadata) -> list[str]:
    """Name what only a single file of the format that was read can keep."""
    native, kind = metadata.native, metadata.format
    if not native:
        return []
    if "pyramid" in native:
        return ["the rest of OME-Zarr's description"]
    if kind in ("HDF5", "Zarr"):
        keys = [*native, *(key for group in native.get(hdf5.GROUPS, {}).values() for key in group)]
        taken = hdf5.GROUPS, *attributes.MARKS, *[hdf5.ELEMENT_SIZE] * (kind == "HDF5")
        return [f"the attribute {key}" for key in dict.fromkeys(keys) if key not in taken]
    if kind == "TIFF":
        # Nearly every TIFF names the program that wrote it.
        codes = [tag[0] for tag in native.get("tags", ()) if tag[0] != tags.SOFTWARE]
        names = [require("tifffile", "io").TIFF.TAGS.get(code, f"tag {code}") for code in codes]
        entries = [*native.get("imagej", ()), *native.get("shaped", ())]
        names += [f"the entry {key}" for key in entries if key not in SHOWN]
        elements = re.findall(r"<(?:\w+:)?(\w+)", native["ome"].xml) if "ome" in native else ()
        return names + [f"OME's {one}" for one in dict.fromkeys(elements) if one not in LAYOUT]
    if "source" in native:
        return [f"the extension {name}" for name in native["source"].others]
    if kind == "NIfTI":
        header = native["header"]
        texts = [key for key in ("descrip", "aux_file", "intent_name") if header[key].item()]
        return [f"the header's {key}" for key in texts + ["extensions"] * bool(header.extensions)]
    parts = {"frames": "DICOM's tags", "exif": "Exif", "kept": f"the {kind}'s text and other marks"}
    parts["rest"] = "the rest of BART's header"
    return [name for key, name in parts.items() if native.get(key)]
