"""Between napari's layers and arrays: their axes, their scale, the visible part, and the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host

PREVIEW_SIDES = {2: 768, 3: 192}  # the most pixels along a side of a preview, by its axes
PREVIEW_SLICES, LEAST_SIDE = 24, 16


@dataclass(frozen=True)
class Part:
    """Some of a layer's values, with the axis of any slices moved next to the rows."""

    layer: Any
    slices: int | None  #: the axis along which a volume is solved
    region: tuple[slice, ...] = ()  #: empty for the whole

    @property
    def axes(self) -> list[int]:
        """Those of the layer that each image has."""
        last = self.layer.ndim - 1
        return [*([] if self.slices is None else [self.slices]), last - 1, last]

    @property
    def order(self) -> list[int]:
        """The layer's axes, in the order in which `values` has them."""
        return [axis for axis in range(self.layer.ndim) if axis not in self.axes] + self.axes

    @property
    def values(self) -> Array:
        """They stay lazy if they are."""
        values = full_size(self.layer)[self.region]
        return np.moveaxis(values, *self._move) if self._move else values

    @property
    def code(self) -> str:
        """The expression that gives `values` in napari's console."""
        region = ", ".join(f"{part.start}:{part.stop}" for part in self.region)
        code = f"viewer.layers[{self.layer.name!r}].data{'[0]' * self.layer.multiscale}"
        code += f"[{region}]" * bool(region)
        code = code if isinstance(full_size(self.layer), np.ndarray) else f"np.asarray({code})"
        return f"np.moveaxis({code}, {self._move[0]}, {self._move[1]})" if self._move else code

    @property
    def letters(self) -> str:
        """Z, Y or X for each axis of an image: as labelled, or else in that order."""
        labels = [str(self.layer.axis_labels[axis]).upper() for axis in self.axes]
        named = set(labels) <= set("ZYX") and len(set(labels)) == len(labels)
        return "".join(labels) if named else "ZYX"[-len(labels) :]

    @property
    def micrometres(self) -> tuple[float, ...] | None:
        """The sides of an image's pixels. A scale without a unit is taken to be in micrometres."""
        scale, units = (
            [values[a] for a in self.axes] for values in (self.layer.scale, self.layer.units)
        )
        if all(unit.is_compatible_with("um") for unit in units):
            scale = [
                (side * unit).to("um").magnitude for side, unit in zip(scale, units, strict=True)
            ]
        elif any(str(unit) != "pixel" for unit in units) or set(scale) == {1}:
            return None
        return tuple(float(f"{abs(side):.6g}") for side in scale)

    def shown(self, x: Host) -> tuple[Host, dict[str, Any]]:
        """Return the values and the options of a layer that lies on this part and looks like it."""
        layer, x = self.layer, np.moveaxis(x, *self._move[::-1]) if self._move else x
        x = np.abs(x) if x.dtype.kind == "c" else x
        names = "rgb", "colormap", "gamma", "blending", "contrast_limits", "units", "axis_labels"
        options = {name: getattr(layer, name) for name in (*names, "scale", "rotate", "shear")}
        corner = [part.start for part in self.region] or [0] * layer.ndim
        moved = np.subtract(layer.data_to_world(corner), layer.data_to_world([0] * layer.ndim))
        affine = np.array(layer.affine.affine_matrix)[-layer.ndim - 1 :, -layer.ndim - 1 :]
        translate = layer.translate + np.linalg.solve(affine[:-1, :-1], moved)
        return x, options | {"affine": affine, "translate": translate}

    def shown_as_map(self, values: Host) -> tuple[Host, dict[str, Any]]:
        """Do as `shown` does, for sizes from 0 up that have a colour scale of their own."""
        values, options = self.shown(values.mean(axis=-1) if self.layer.rgb else values)
        limits = 0, float(np.nanquantile(values, 0.995)) or 1
        look = {"colormap": "magma", "gamma": 1, "blending": "translucent", "rgb": False}
        return values, options | look | {"contrast_limits": limits}

    @property
    def _move(self) -> tuple[int, ...]:
        place = self.layer.ndim - 3
        return () if self.slices in (None, place) else (int(self.slices or 0), place)


def full_size(layer: Any) -> Array:
    """Return a layer's values, from the largest level of any pyramid."""
    values = layer.data[0] if layer.multiscale else layer.data
    return values.data if hasattr(values, "dims") else values


def visible(viewer: Any, layer: Any, slices: int | None) -> Part:
    """Return what is on the screen, with some slices around it if they are solved together."""
    whole, sides = Part(layer, slices), full_size(layer).shape[: layer.ndim]
    here = np.clip(np.rint(layer.world_to_data(viewer.dims.point)), 0, np.subtract(sides, 1))
    displayed = [axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed]
    corners = (layer.corner_pixels + np.array([[0], [1]])) * layer.downsample_factors[
        layer.data_level
    ]
    region = []
    for axis, side in enumerate(sides):
        middle, length = here[axis] + 0.5, 1.0
        if axis in whole.axes:
            length = PREVIEW_SLICES if axis == slices else PREVIEW_SIDES[len(whole.axes)]
        if axis in displayed:
            first, last = corners[:, axis] if len(displayed) == 2 else (0, side)
            most = length if axis in whole.axes else PREVIEW_SLICES
            middle, length = (first + last) / 2, min(max(last - first, LEAST_SIDE), most)
        count = min(int(length), side)
        start = int(np.clip(round(middle - count / 2), 0, side - count))
        region.append(slice(start, start + count))
    return Part(layer, slices, tuple(region))
