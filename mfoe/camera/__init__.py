"""From a camera's raw mosaic to a picture: its noise, the joint solve, and the development."""
