"""PSNRs as the paper prints them, in the order of each table's columns. None was measured here."""

_SETS = [f"{name} {level}" for name in ("BSD68", "McMaster", "Set14") for level in (15, 25, 50)]
_BLURS = [f"kernel {kernel}, {noise}" for kernel in (1, 2, 3) for noise in (0.01, 0.03)]
_KNEES = ["PD 4x", "PDFS 4x", "PD 8x", "PDFS 8x"]
_CHESTS = [f"LoDoPaB {views} views" for views in (60, 40, 20)]

_COLUMNS = [*_SETS, *_BLURS, *_KNEES, *_CHESTS]
_ROWS = {
    "TV": """29.90 27.48 24.83  31.51 29.07 26.28  30.19 27.71 24.86
             26.74 25.62 29.16 26.17 29.36 26.05  33.23 32.70 26.97 29.42  33.74 32.58 30.11""",
    "WCRR": """31.20 28.68 25.68  33.24 30.61 27.23  31.74 29.19 25.93
               27.25 26.09 30.26 26.88 30.38 26.75  35.10 34.18 29.32 31.00  35.21 33.87 31.08""",
    "MFoE": """31.32 28.84 25.93  33.53 31.02 27.73  31.96 29.54 26.35
               27.36 26.18 30.43 27.14 30.65 27.04  35.40 34.21 30.22 31.21  35.40 34.21 31.48""",
    "Prox-DRUNet": """31.70 29.18 26.14  33.92 31.32 27.97  32.50 30.06 26.83
               27.34 26.17 30.55 27.24 30.78 27.15  35.32 34.53 30.97 31.66  35.73 34.61 32.12""",
}

#: By method, and then by setting.
QUOTED = {name: dict(zip(_COLUMNS, row.split(), strict=True)) for name, row in _ROWS.items()}
#: How many images each of those figures is the mean of.
SIZES = dict(zip(_COLUMNS, [68] * 3 + [18] * 3 + [14] * 3 + [68] * 6 + [50] * 7, strict=True))
