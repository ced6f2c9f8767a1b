"""All that a format's own library shows of an input is in the result, or is named in a note."""

from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits

from mfoe import files

VALUES = np.random.default_rng(0).integers(20, 200, (2, 12, 16), np.uint8)
KEYS = 1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32632
PLACE = [
    (33550, "d", 3, (10, 10, 0)),
    (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
    (34735, "H", 12, KEYS),
]


def save_picture(path, _):
    exif, text = PIL.Image.Exif(), PIL.PngImagePlugin.PngInfo()
    exif[271] = "Acme"
    exif.get_ifd(0x8769)[34855] = 800
    text.add_text("Author", "A", zip=True)
    text.add_itxt("Title", "\u00e9")
    text.add(b"sRGB", b"\0")
    text.add(b"gAMA", (45455).to_bytes(4))
    options = {"pnginfo": text, "comment": "mine", "xmp": b"<x/>", "icc_profile": b"p" * 20}
    PIL.Image.fromarray(VALUES[0]).save(path, exif=exif, dpi=(300, 200), **options)


def picture(path):
    with PIL.Image.open(path) as file:
        exif = file.getexif()
        return {**file.info, "exif": (exif[271], exif.get_ifd(0x8769))}


def save_tiff(path, _, **options):
    gdal = '<GDALMetadata><Item name="UNIT">dB</Item></GDALMetadata>'
    own = [(315, "s", 0, "A"), (42112, "s", 0, gdal), (42113, "s", 0, "0"), (281, "H", 1, 199)]
    own += [(65000, "2I", 2, (1, 2, 3, 4)), (700, "B", 4, b"<x/>"), *PLACE]
    options |= {"software": "scope", "datetime": "2020:01:02 03:04:05", "resolution": (3, 4)}
    tifffile.imwrite(path, VALUES.astype("u2"), extratags=own, **options)


def tiff(path):
    with tifffile.TiffFile(path) as file:
        tags = {
            tag.name: tag.value for tag in file.pages[0].tags if not tag.name.startswith("Strip")
        }
        tags.pop("ImageDescription")
        own = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        plain = file.pages[0].description.startswith("mine")
        ome = file.is_ome and tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Name"]
        return {**tags, **own, **file.geotiff_metadata, "described": plain, "name": ome}


def save_fits(path, _):
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))
    science = fits.ImageHDU(VALUES.astype("u2"), fits.Header({"BUNIT": "e", "DATAMAX": 9}), "SCI")
    science.header["HIERARCH ESO DET GAIN"], science.header["COMMENT"] = 2.5, "mine"
    table = fits.BinTableHDU.from_columns([fits.Column("t", "PJ()", array=[[1], [2, 3]])], name="T")
    packed = fits.CompImageHDU(VALUES[0], name="DQ")
    fits.HDUList([primary, packed, science, table]).writeto(path, checksum=True)


def fits_file(path):
    with fits.open(path, checksum=True, memmap=False) as file:
        cards = {f"{one.name}/{key}": one.header[key] for one in file for key in one.header}
        return cards | {one.name: str(one.data) for one in file}


def save_mrc(path, _):
    with mrcfile.new(path, VALUES.astype("f4")) as file:
        file.voxel_size = 1, 2, 3
        file.add_label("mine")
        file.header.origin, file.header.exttyp = (1, 2, 3), b"CCP4"
        file.set_extended_header(np.frombuffer(b"X,Y,Z".ljust(80), "V1"))


def mrc(path):
    with mrcfile.open(path) as file:
        fields = {name: file.header[name] for name in file.header.dtype.names}
        return fields | {"extended": file.extended_header.tobytes()}


def save_nifti(path, _):
    volume = nibabel.Nifti1Image(VALUES.T.astype("i2"), np.diag([1, -2, 3, 1]))
    volume.set_qform(np.diag([1, 2, 3, 1]), 1)
    volume.header["descrip"], volume.header["toffset"], volume.header["intent_code"] = "mine", 2, 3
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    volume.to_filename(path)


def nifti(path):
    header = nibabel.load(path).header
    return {**header, "extensions": [one.content for one in header.extensions]}


def save_tree(file):
    file.attrs["creator"] = "scope"
    (group := file.create_group("scan")).attrs["NX_class"] = "NXdata"
    group["SCI"], group["times"] = VALUES, np.arange(2.0)
    group["SCI"].attrs.update({"units": "e", "names": ["a", "b"], "gain": 2.5})
    return group


def save_hdf5(path, _):
    with h5py.File(path, "w") as file:
        group = save_tree(file)
        group["SCI"].attrs["clock"] = group["times"].ref


def tree(node):
    found = {key: str(value) for key, value in node.attrs.items()}
    for key in node.keys() if hasattr(node, "keys") else ():
        found |= tree(node[key]) | ({} if key in ("scan", "SCI") else {key: True})
    return found


def hdf5(path):
    with h5py.File(path) as file:
        return tree(file)


def save_dicom(path, ct_slice):
    file = ct_slice(VALUES[0].astype("u2"), PatientName="A^B", SeriesDate="20200102", KVP=120)
    file.private_block(0x0011, "mine", create=True).add_new(1, "LO", "private")
    file.save_as(path, enforce_file_format=True)


def dicom(path):
    renewed = {"SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "ImageType"}  # as derived
    found = {one.keyword or str(one.tag): one.value for one in pydicom.dcmread(path)}
    return {name: name in renewed or value for name, value in found.items()}


def save_bart(path, _):
    VALUES.astype("c8").tofile(path)
    path.with_suffix(".hdr").write_text("# Dimensions\n16 12 2\n# Command\nfft 3 k x\n")


def matlab(path):
    return {name: rest for name, *rest in scipy.io.whosmat(path)}


def numpy(path):
    with np.load(path) as file:
        return dict(file)


IMAGEJ = {"axes": "ZYX", "unit": "um", "spacing": 2.0, "Info": "mine", "Labels": ["a", "b"]}
OME = {"axes": "ZYX", "Name": "mine", "Description": "cells"}
CASES = [
    ("png", save_picture, picture),
    ("jpg", save_picture, picture),
    ("tif", lambda *a: save_tiff(*a, description="mine", metadata=None, byteorder=">"), tiff),
    ("tif", lambda *a: save_tiff(*a, metadata={"exposure": 3}), tiff),
    ("tif", lambda *a: save_tiff(*a, imagej=True, metadata=IMAGEJ), tiff),
    ("ome.tif", lambda *a: save_tiff(*a, metadata=OME), tiff),
    ("fits:SCI", save_fits, fits_file),
    ("fits.gz:SCI", save_fits, fits_file),
    ("mrc", save_mrc, mrc),
    ("nii.gz", save_nifti, nifti),
    ("h5", save_hdf5, hdf5),
    ("zarr", lambda p, _: save_tree(zarr.create_group(p)), lambda p: tree(zarr.open(p))),
    ("dcm", save_dicom, dicom),
    ("cfl", save_bart, lambda p: {"header": p.with_suffix(".hdr").read_text()}),
    ("mat", lambda p, _: scipy.io.savemat(p, {"x": VALUES, "remark": "mine", "t": 2}), matlab),
    ("npz", lambda p, _: np.savez(p, x=VALUES, remark="mine", times=[1, 2]), numpy),
]


@pytest.mark.parametrize(("name", "save", "shown"), CASES, ids=[case[0] for case in CASES])
def test_all_is_kept_or_named(tmp_path, ct_slice, name, save, shown):
    ending, _, variable = name.partition(":")
    save(source := tmp_path / f"a.{ending}", ct_slice)
    notes = files.write(result := tmp_path / f"b.{ending}", files.read(source, variable or None))
    named = " ".join(notes).replace(",", " ").replace("/", " ").split()
    before, after = shown(source), shown(result)
    lost = [key for key in before if key not in after or str(before[key]) != str(after[key])]
    assert not [key for key in lost if key.rpartition("/")[2] not in named], (before, after)
    assert len(lost) <= 3


def test_a_place_that_cannot_be_kept_is_named(tmp_path):
    save_tiff(tmp_path / "a.tif", None)
    image = files.read(tmp_path / "a.tif")
    assert "place on the map" in " ".join(files.write(tmp_path / "b.h5", image))
    cut = image.with_planes(image.planes[:, 2:])
    assert "place on the map" in " ".join(files.write(tmp_path / "b.tif", cut))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert not file.is_geotiff


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_a_picture_that_was_turned_upright_is_not_turned_again(tmp_path, name):
    xmp, text = '<x tiff:Orientation="6"/>', PIL.PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp)
    PIL.Image.fromarray(VALUES[0]).save(
        path := Path(tmp_path, name), xmp=xmp.encode(), pnginfo=text
    )
    files.write(path, files.read(path), force=True)
    assert files.read(path).pixels.shape == (16, 12)


@pytest.mark.parametrize(
    ("case", "names"),
    [
        (0, ["Exif", "text"]),
        (2, ["Artist", "GDAL_METADATA", "ImageDescription"]),
        (3, ["exposure"]),
        (4, ["Info", "Labels"]),
        (5, ["OME's Description"]),
        (6, ["extension T", "extension DQ", "header"]),
        (9, ["descrip", "extensions"]),
        (10, ["units", "gain", "creator", "NX_class"]),
        (11, ["units", "gain", "creator", "NX_class"]),
        (12, ["DICOM's tags"]),
        (13, ["BART's header"]),
    ],
)
def test_what_another_format_lacks_is_named(tmp_path, ct_slice, case, names):
    ending, _, variable = CASES[case][0].partition(":")
    CASES[case][1](source := tmp_path / f"a.{ending}", ct_slice)
    notes = " ".join(files.write(tmp_path / "b.npy", files.read(source, variable or None)))
    assert not [name for name in names if name not in notes]


@pytest.mark.parametrize("name", ["a.tfw", "a.TFW", "a.tifw", "a.prj", "a.tif.aux.xml", "a.pgw"])
def test_a_file_that_places_a_map_is_named(tmp_path, name):
    source = tmp_path / ("a.png" if name == "a.pgw" else "a.tif")
    files.write(source, files.Image(VALUES[0]))
    assert not files.write(tmp_path / "b.tif", files.read(source))
    (tmp_path / name).write_text("30\n0\n0\n-30\n5e5\n4e6\n")
    assert name.lower() in " ".join(files.write(tmp_path / "c.tif", files.read(source))).lower()
