from benchmarks import gpu_kernels


def test_each_kernel_is_compared_with_other_code_that_agrees(quick_cupy):
    results = gpu_kernels.measure(8, 8, 1)
    rows = [row for part in results.values() for row in part.values()]
    assert len(rows) == 12
    assert all(row["error"] < 5e-3 for row in rows)
