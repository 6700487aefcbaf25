"""Non-negative Tucker decomposition, under the name that programs written for 0.1 import."""

from spkadapt.methods.noise.weights.tucker import SparseTensor, Tucker, decompose

__all__ = ["SparseTensor", "Tucker", "decompose"]
