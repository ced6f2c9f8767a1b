"""From a camera's raw mosaic to a picture: its noise, the joint solve, and the development.

A mosaic may be NumPy's or CuPy's. Its images are of the same kind, and on the same device.
"""
