"""Fused CUDA kernels for CuPy arrays. Nothing here imports CuPy before it is handed one."""
