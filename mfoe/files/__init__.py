"""Images in the files that users have (see ``docs/files.md``). Needs the ``io`` extra."""

from mfoe.files.image import Image, Metadata
from mfoe.files.reading import list_images, read
from mfoe.files.writing import write

__all__ = ["Image", "Metadata", "list_images", "read", "write"]
