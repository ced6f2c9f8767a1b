"""PNG, JPEG and BMP."""

import io
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files import palettes
from mfoe.files.checks import Refusal, check_size
from mfoe.files.image import Image, Metadata, full_scale, upright, with_alpha

INCH = 25.4  # mm
ORIENTATION = 0x0112
# A PNG file starts with its signature and IHDR chunk, in which this byte is the bit depth.
PNG_HEADER, PNG_DEPTH = 33, 24
PNG_REMADE = b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"pHYs", b"iCCP", b"eXIf"
# PNG marks the chunks that hold for any pixels by a last letter in lower case. These do too.
PNG_KEPT = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"tIME"
JPEG_REMADE = b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe\0"  # how their segments begin
XMP_TURN = re.compile(rb'(tiff:Orientation(?:="|>))\d')


def read(path: Path, variable: str | None) -> Image:
    """Read a picture by its content, since endings often lie."""
    content = path.read_bytes()
    picture = _open(content)
    depth = content[PNG_DEPTH] if picture.format == "PNG" else 8
    check_size((picture.height, picture.width), 8 if depth == 16 else 4)
    if getattr(picture, "n_frames", 1) > 1:
        raise Refusal("is an animation; save its frames as a multi-page TIFF")
    info, notes = picture.info, []
    if depth == 16:  # Pillow would cut colours to 8 bits
        pixels = require("imagecodecs", "io").png_decode(content)
    elif picture.mode == "CMYK":
        pixels = np.asarray(picture.convert("RGB"))
        info.pop("icc_profile", None)
        notes.append("CMYK was converted to RGB")
    elif picture.mode == "P":
        table = np.zeros((256, 3), np.uint8)
        entries = np.reshape(picture.getpalette("RGB"), (-1, 3))
        table[: len(entries)] = entries
        pixels, remarks = palettes.apply_palette(np.asarray(picture), table)
        notes += remarks
        if picture.has_transparency_data:
            pixels = np.dstack([pixels, np.asarray(picture.convert("RGBA"))[..., 3]])
    elif "transparency" in info:
        mode = "RGB" if picture.mode == "RGB" else "L"
        pixels = np.asarray(picture.convert(mode + "A" * picture.has_transparency_data))
    else:
        pixels = np.asarray(picture)
    if pixels.dtype == bool:
        pixels = pixels.view(np.uint8) != 0  # Pillow stores true as 255
    elif depth < 8 and picture.mode != "P":
        notes.append(f"{depth} bits were widened to 8")

    alpha = None
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        pixels, alpha = pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3], pixels[..., -1]
    across, down = info.get("dpi", (0, 0))
    exif = picture.getexif()
    orientation = exif.pop(ORIENTATION, 1)
    kept, lost = _png_chunks(content) if picture.format == "PNG" else _jpeg_segments(picture)
    lost += ["Exif's thumbnail"] * bool(exif.get_ifd(-1))
    metadata = Metadata(
        picture.format,
        spacing=(INCH / float(down), INCH / float(across)) if across > 0 and down > 0 else None,
        profile=info.get("icc_profile"),
        native={"kept": kept, "exif": exif},
        left_out=tuple(lost),
        notes=tuple(notes),
    )
    colour = -1 if pixels.ndim == 3 else None
    image = Image(pixels, colour, alpha, full_scale(pixels.dtype), metadata=metadata)
    return upright(image, orientation)


def write_png(path: Path, image: Image) -> None:
    """Write 1, 8 or 16 bits."""
    pixels, metadata = np.ascontiguousarray(with_alpha(image)), image.metadata
    if pixels.dtype == bool:
        buffer = io.BytesIO()
        require("PIL.Image", "io").fromarray(pixels).save(buffer, "PNG")
        content = buffer.getvalue()
    else:  # Pillow cannot write 16-bit colour, and imagecodecs writes no metadata
        # On photographs, run lengths take under a third of the default's time, at about its size.
        content = require("imagecodecs", "io").png_encode(pixels, strategy=zlib.Z_RLE)
    chunks = b""
    if metadata.spacing:
        down, across = (min(round(1000 / side), 2**31 - 1) for side in metadata.spacing)
        chunks += _chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    if metadata.profile:
        chunks += _chunk(b"iCCP", b"profile\0\0" + zlib.compress(metadata.profile))
    if exif := metadata.native.get("exif"):
        chunks += _chunk(b"eXIf", exif.tobytes().removeprefix(b"Exif\0\0"))
    chunks += metadata.native.get("kept", b"")
    path.write_bytes(content[:PNG_HEADER] + chunks + content[PNG_HEADER:])


def write_jpeg(path: Path, image: Image) -> None:
    """Write at a quality that adds little to the error of a restoration."""
    metadata = image.metadata
    options = {"icc_profile": metadata.profile, "exif": metadata.native.get("exif", b"")}
    options["extra"] = metadata.native.get("kept", b"")
    if metadata.spacing:
        options["dpi"] = [round(INCH / side) for side in metadata.spacing[::-1]]
    buffer = io.BytesIO()  # Pillow's own writing can miss that a disk is full
    picture = require("PIL.Image", "io").fromarray(image.planes)
    picture.save(buffer, "JPEG", quality=95, subsampling=0, **options)
    path.write_bytes(buffer.getvalue())


def _open(content: bytes) -> Any:
    # Image.open would apply Pillow's own limit, which a 10,000 x 10,000 scan exceeds.
    for signature, kind in (b"\x89PNG", "Png"), (b"\xff\xd8", "Jpeg"), (b"BM", "Bmp"):
        if content.startswith(signature):
            plugin = require(f"PIL.{kind}ImagePlugin", "io")
            return getattr(plugin, f"{kind}ImageFile")(io.BytesIO(content))
    raise Refusal("is no PNG, JPEG or BMP file; give it the ending of the format that it has")


def _png_chunks(content: bytes) -> tuple[bytes, list[str]]:
    """Return the chunks that a result takes over, and the names of those that it cannot."""
    at, kept, lost = PNG_HEADER, b"", []
    while (kind := content[at + 4 : at + 8]) not in (b"", b"IEND"):
        size = int.from_bytes(content[at : at + 4])
        if kind in PNG_KEPT or (kind not in PNG_REMADE and kind[3:].islower()):
            kept += _chunk(kind, XMP_TURN.sub(rb"\g<1>1", content[at + 8 : at + 8 + size]))
        elif kind not in PNG_REMADE:
            lost.append(kind.decode("latin-1"))
        at += size + 12
    return kept, lost


def _jpeg_segments(picture: Any) -> tuple[bytes, list[str]]:
    """Do the same for a JPEG's comments, XMP, IPTC and makers' segments."""
    kept, lost = b"", []
    for name, body in getattr(picture, "applist", ()):
        if body.startswith((b"MPF", b"JFXX")):
            lost.append("the further pictures")
        elif name == "APP11":  # signed over the pixels
            lost.append("the content credentials")
        elif not body.startswith(JPEG_REMADE):
            marker = 0xFFFE if name == "COM" else 0xFFE0 + int(name.removeprefix("APP"))
            kept += struct.pack(">HH", marker, len(body) + 2) + XMP_TURN.sub(rb"\g<1>1", body)
    return kept, list(dict.fromkeys(lost))


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
