"""Moves levels that follow independent chains, without ever building their joint matrix.

The levels are the digits of one index, the first the most significant. Their joint matrix is the Kronecker product
A_1 ⊗ … ⊗ A_n, and multiplying by it is the same as multiplying by each factor along its own digit.
"""

import math
from collections.abc import Iterable

import numpy as np

# Small factors are merged up to this size, since one product with a larger matrix is quicker than two with tiny ones.
_LARGEST_MERGED = 16
# So many numbers are taken at a time, which then stay in the cache.
_TILE_SIZE = 16_384


class Kronecker:
    def __init__(self, factors: Iterable[np.ndarray]) -> None:
        self.factors = [np.ones((1, 1))]
        for factor in factors:
            is_merged = len(self.factors[-1]) == 1 or len(self.factors[-1]) * len(factor) <= _LARGEST_MERGED
            self.factors.append(np.kron(self.factors.pop(), factor) if is_merged else np.array(factor, order="C"))
        self.size = math.prod(map(len, self.factors))
        self.tile_length = max(_TILE_SIZE // self.size, 1)

    def times_rows(self, table: np.ndarray) -> None:
        """Replace each row of the table, which is [any, levels], by the joint matrix times that row."""
        for first in range(0, len(table), self.tile_length):
            rows = product = table[first : first + self.tile_length]
            inner = self.size
            for factor in self.factors[:-1]:
                inner //= len(factor)
                product = factor @ product.reshape(-1, len(factor), inner)
            np.matmul(product.reshape(-1, inner), self.factors[-1].T, out=rows.reshape(-1, inner))
