"""Kernels. Other packages use `jit` and `simd`; the rest is how a kernel comes to run."""
