"""Many images, and the tiles of a large one."""
