"""Pictures that are stored as indices into a table of colours."""

import numpy as np

from mfoe._util.arrays import Host

LUMA = 0.299, 0.587, 0.114  # ITU-R BT.601
# Electron microscopes store grey levels as their own indices, but give a few to the colours of a
# caption: Zeiss takes 26 of 256.
LEAST_RAMP, MOST_COLOURED = 0.8, 0.05  # shares of the table, and of the pixels


def apply_palette(indices: Host, table: Host) -> tuple[Host, tuple[str, ...]]:
    """Return grey levels, or else colours along a new last axis, and a note of what that lost.

    `table` is (entries, 3).
    """
    indices = indices.view(np.uint8) if indices.dtype == bool else indices
    coloured = np.ptp(table, axis=1) > 0
    count = np.count_nonzero(coloured[indices])
    ramp = np.mean(~coloured & (table[:, 0] == np.arange(len(table))))
    if count and (ramp < LEAST_RAMP or count > MOST_COLOURED * indices.size):
        return table[indices], ()
    grey = np.rint(table @ LUMA).astype(table.dtype)
    note = f"the picture is grey but for {count} coloured pixels, which were made grey too"
    return grey[indices], (note,) * bool(count)
