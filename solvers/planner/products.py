"""Products over the sensors of complex factors, many *terms* at once.

The numbers are stored as [REAL or IMAGINARY, term], so that a loop over the terms uses vector instructions.
"""

import math

import numpy as np

from ehdd_gym.compiling import compiled, jitable
from ehdd_gym.model import SENT, SILENT
from solvers.core.threads import split

REAL, IMAGINARY = 0, 1


def as_parts(numbers: np.ndarray) -> np.ndarray:
    return np.stack([numbers.real, numbers.imag], axis=-2)


@jitable
def multiply(first: np.ndarray, second: np.ndarray, product: np.ndarray) -> None:
    for term in range(first.shape[1]):
        real = first[REAL, term] * second[REAL, term] - first[IMAGINARY, term] * second[IMAGINARY, term]
        imaginary = first[REAL, term] * second[IMAGINARY, term] + first[IMAGINARY, term] * second[REAL, term]
        product[REAL, term], product[IMAGINARY, term] = real, imaginary


@compiled(fastmath={"contract", "reassoc"})
def real_dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for term in range(first.shape[1]):
        total += first[REAL, term] * second[REAL, term] - first[IMAGINARY, term] * second[IMAGINARY, term]
    return total


@jitable
def mix(share: float, first: np.ndarray, second: np.ndarray, target: np.ndarray, first_term: int) -> None:
    """Write share · first + (1 − share) · second into `target`, from one of its terms on."""
    for part in range(2):
        for term in range(np.uint64(first.shape[1])):
            target[part, np.uint64(first_term) + term] = share * first[part, term] + (1 - share) * second[part, term]


@compiled(nogil=True, fastmath={"contract"})
def _fill_rows(
    first: int, stop: int, factors: np.ndarray, indices: np.ndarray, fires: np.ndarray, products: np.ndarray
) -> None:
    for row in range(first, stop):
        product = products[row]
        for term in range(product.shape[1]):
            product[REAL, term], product[IMAGINARY, term] = 1.0, 0.0
        for sensor, chance in enumerate(fires):
            if_sent, if_silent = factors[indices[row, SENT, sensor]], factors[indices[row, SILENT, sensor]]
            for term in range(product.shape[1]):
                real = chance * if_sent[REAL, term] + (1 - chance) * if_silent[REAL, term]
                imaginary = chance * if_sent[IMAGINARY, term] + (1 - chance) * if_silent[IMAGINARY, term]
                new_real = product[REAL, term] * real - product[IMAGINARY, term] * imaginary
                product[IMAGINARY, term] = product[REAL, term] * imaginary + product[IMAGINARY, term] * real
                product[REAL, term] = new_real
        # The real part of a weighted sum is then a plain dot product with the flattened weights.
        for term in range(product.shape[1]):
            product[IMAGINARY, term] *= -1


def mean_products(factors: np.ndarray, indices: np.ndarray, fires: np.ndarray) -> np.ndarray:
    """Return the mean of Π_n factors[index_n], where the sensors fire independently with these chances.

    `indices` is [batch, SILENT or SENT, sensor], and numbers the axes of `factors` before [2, term]. The result is
    [batch, 2 · term], and its dot product with flattened weights is Re Σ weight · product.
    """
    by_index = factors.reshape(math.prod(factors.shape[:-2]), *factors.shape[-2:])
    products, arrays = np.empty((len(indices), *by_index.shape[1:])), map(np.ascontiguousarray, (indices, fires))
    split(_fill_rows, len(indices), 2.0 * products.size * len(fires), by_index, *arrays, products)
    return products.reshape(len(indices), 2 * factors.shape[-1])


def products_at(factors: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the products themselves, in the same form, for indices of [batch, sensor]."""
    return mean_products(factors, np.stack([indices, indices], axis=1), np.ones(indices.shape[1]))
