"""``python -m mfoe``."""

import sys

from mfoe.cli import main

if __name__ == "__main__":
    sys.exit(main())
