"""Writes small LIF files, for which there is no library."""

import struct
from pathlib import Path

CONFOCAL = """
<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.3"
 RefractionIndex="1.46" PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="520">
<MultiBand Channel="1" LeftWorld="500" RightWorld="540.8" DyeName="Leica/FITC"/>
<MultiBand Channel="2" LeftWorld="620" RightWorld="750" DyeName="Leica/TRITC"/>
<LaserLineSetting LaserLine="488" IntensityDev="1"/>
<LaserLineSetting LaserLine="552" IntensityDev="9"/>
<DetectorList><Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="1"/>
<Detector Channel="100" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition></Attachment>
"""


def save_lif(path, settings="", **images):
    """Each image is its letters and its 8-bit values. Steps are 0.1, 0.2 and 0.5 um, and 2 s."""
    kinds = {"X": (1, 1e-7), "Y": (2, 2e-7), "Z": (3, 5e-7), "T": (4, 2)}
    elements, blocks = "", b""
    for name, (letters, values) in images.items():
        axes = dict(zip(letters, zip(values.shape, values.strides, strict=True), strict=True))
        count, stride = axes.pop("C", (1, 0))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
            'NameOfMeasuredQuantity="" Unit="" IsLUTInverted="0" BitInc="0" '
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
