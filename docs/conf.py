"""Sphinx's settings."""

import shutil
from pathlib import Path

from sphinx_gallery.scrapers import figure_rst

import mfoe


def saved_pictures(block, example, settings):
    """Move the pictures that a block of a gallery example has saved into the manual."""
    pictures = sorted(Path(example["src_file"]).parent.glob("*.png"))
    moved = [shutil.move(picture, next(example["image_path_iterator"])) for picture in pictures]
    return figure_rst(moved, settings["src_dir"])


project = "mfoe"
copyright = "2026, the mfoe developers"
release = mfoe.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
default_role = "py:obj"
suppress_warnings = ["config.cache"]  # a function among the settings cannot be pickled
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": [saved_pictures],
    "run_stale_examples": True,
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}
