"""The napari plugin (see ``docs/napari.md``). Only `panel` needs napari and Qt."""
