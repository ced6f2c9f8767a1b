"""The fused C++ kernels, and their Python side."""
