"""Writes small LIF files, and stands in for ND2's library. Neither library can write."""

import struct
from pathlib import Path
from types import SimpleNamespace

import nd2
import numpy as np

CONFOCAL = """
<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.3"
 RefractionIndex="1.46" PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="520">
<Spectro><MultiBand Channel="1" LeftWorld="500" RightWorld="540.8" DyeName="Leica/FITC"/>
<MultiBand Channel="2" LeftWorld="620" RightWorld="750" DyeName="Leica/TRITC"/></Spectro>
<PreLambdaSpectro><MultiBand Channel="1" LeftWorld="380" RightWorld="396"/></PreLambdaSpectro>
<AotfList><Aotf><LaserLineSetting LaserLine="488" IntensityDev="1"/>
<LaserLineSetting LaserLine="552" IntensityDev="9"/></Aotf></AotfList>
<DetectorList><Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="1"/>
<Detector Channel="100" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition></Attachment>
"""


def save_lif(path, settings="", tags=(0, 0, 0), **images):
    """Each image is its letters and its 8-bit values. Steps are 0.1, 0.2 and 0.5 um, and 2 s."""
    kinds = {"X": (1, 1e-7), "Y": (2, 2e-7), "Z": (3, 5e-7), "T": (4, 2)}
    elements, blocks = "", b""
    for name, (letters, values) in images.items():
        axes = dict(zip(letters, zip(values.shape, values.strides, strict=True), strict=True))
        count, stride = axes.pop("C", None) or axes.pop("S", (1, 0))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{tags[c]}" Resolution="8" Min="0" '
            'Max="255" NameOfMeasuredQuantity="" Unit="" IsLUTInverted="0" BitInc="0" '
            f'LUTName="Gray" BytesInc="{c * stride}"/>'
            for c in range(count)
        )
        sides = "".join(
            f'<DimensionDescription DimID="{kinds[axis][0]}" NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * kinds[axis][1]}" Unit="m" BytesInc="{step}" BitInc="0"/>'
            for axis, (n, step) in axes.items()
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{sides}</Dimensions></ImageDescription>{settings}</Image></Data>"
            f'<Memory Size="{values.size}" MemoryBlockID="{name}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 42, values.size, 42, len(name))
        blocks += name.encode("utf-16-le") + values.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f"{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 42, len(xml))
    Path(path).write_bytes(start + xml.encode("utf-16-le") + blocks)


class StandIn:
    """An open ND2 file of (times, rows, columns), with any stored colours last."""

    def __init__(self, frames, flags=(), taken=None, legacy=False, text="", pinhole=None):
        self.frames, self.dtype, self.is_legacy = frames, frames.dtype, legacy
        self.taken = range(len(frames)) if taken is None else taken
        self.sizes = dict(zip("ZYXS" if legacy else "TYXS", frames.shape, strict=False))
        self.text_info = {"capturing": text}
        self.attributes = SimpleNamespace(sequenceCount=len(self.taken))
        self._rdr = SimpleNamespace(chunkmap={b"ImageDataSeq|%d!" % n: 0 for n in self.taken})
        self.experiment = [SimpleNamespace(type="ZStackLoop", parameters=None)] * legacy
        microscope = nd2.structures.Microscope(60, "", 1.4, 1, 1.515, None, pinhole, list(flags))
        light = SimpleNamespace(name="GFP", emissionLambdaNm=520, excitationLambdaNm=488)
        volume = SimpleNamespace(axesCalibrated=(True, True, False))
        channel = SimpleNamespace(channel=light, microscope=microscope, volume=volume)
        self.metadata = SimpleNamespace(channels=[channel])

    def voxel_size(self):
        return 0.1, 0.1, 0.5

    def read_frame(self, number):
        return self.frames[number] if number in self.taken else np.zeros_like(self.frames[0])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass
