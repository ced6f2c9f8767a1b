"""Which planes of an array the regularizer works on, and with what fields."""

from dataclasses import dataclass

from mfoe._util.arrays import Array, namespace


@dataclass(frozen=True)
class Planes:
    """By default, an array of (images, channels, height, width), with no fields.

    With an `axis`, the array is (volumes, channels, z, y, x), and its images are the planes that
    are normal to that one of the last three axes, one volume after the other.
    """

    #: (images, K, d + 1, blocks down, blocks across): see `mfoe.model.guide`.
    fields: Array | None = None
    axis: int | None = None
    onto: Array | None = None  #: a contiguous array that the result is added to, in place

    def images(self, x: Array) -> Array:
        """Return the images, by a copy if they are planes."""
        if self.axis is None:
            return x
        planes = namespace(x).moveaxis(x, 2 + self.axis, 1)
        return namespace(x).reshape(planes, (-1, *planes.shape[2:]))

    def result(self, images: Array, shape: tuple[int, ...]) -> Array:
        """Undo `images` for an array of `shape`."""
        if self.axis is not None:
            xp = namespace(images)
            planes = xp.reshape(images, (shape[0], -1, *images.shape[1:]))
            images = xp.moveaxis(planes, 1, 2 + self.axis)
        if self.onto is None:
            return images
        self.onto[...] += images
        return self.onto


IMAGES = Planes()
