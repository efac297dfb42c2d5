"""Sparse matrices whose rows each hold one short run of adjacent columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from .arrays import Floats, Ints, Mask

_FEW_ROWS = 800  # below this, building a SciPy matrix costs more than it saves
_CHUNK = 8192  # rows at a time, so that the temporaries stay in cache


@dataclass(frozen=True, eq=False)
class Rows:
    """Row ``i`` holds ``values[i]`` from column ``start[i]`` on, in a matrix of ``size`` columns.

    A symmetric *band* is stored as ``band[j, k] = matrix[j + k, j]``, so ``band.T`` is LAPACK's lower form.
    """

    start: Ints
    values: Floats
    size: int

    @classmethod
    def from_sparse(cls, matrix: sparse.csr_array) -> Rows:
        """The same matrix, each row padded to the longest run. No row may be empty."""
        count, size = matrix.shape
        first = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
        width = int((np.maximum.reduceat(matrix.indices, matrix.indptr[:-1]) - first).max()) + 1
        start = np.minimum(first, size - width).astype(np.intp)
        row = np.repeat(np.arange(count), np.diff(matrix.indptr))
        values = np.zeros((count, width))
        values[row, matrix.indices - start[row]] = matrix.data
        return cls(start, values, size)

    @classmethod
    def stack(cls, parts: Sequence[Rows]) -> Rows:
        width = max(part.width for part in parts)
        parts = [part.widened(width) for part in parts]
        values = np.concatenate([part.values for part in parts])
        return cls(np.concatenate([part.start for part in parts]), values, parts[0].size)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def columns(self) -> Ints:
        return _offset_from(self.start, np.arange(self.width))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        pointers = np.arange(len(self) + 1, dtype=np.int32) * self.width
        return sparse.csr_array((self.values.ravel(), self.columns.ravel(), pointers), shape=(len(self), self.size))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def __matmul__(self, vector: Floats) -> Floats:
        if len(self) < _FEW_ROWS:
            return np.einsum("ij,ij->i", self.values, vector.take(self._gathered))
        return self.matrix @ vector

    def combine(self, weights: Floats) -> Floats:
        """The weighted sum of the rows: the transpose times ``weights``."""
        if len(self) < _FEW_ROWS:
            return np.bincount(self._gathered.ravel(), (self.values * weights[:, None]).ravel(), self.size)
        return self.transposed @ weights

    def take(self, index: Ints | Mask | slice) -> Rows:
        return Rows(self.start[index], self.values[index], self.size)

    def scale_rows(self, factors: Floats | float) -> Rows:
        return Rows(self.start, self.values * np.reshape(factors, (-1, 1)), self.size)

    def scale_columns(self, factors: Floats) -> Rows:
        return Rows(self.start, self.values * factors[self.columns], self.size)

    def outer_products(self, width: int) -> sparse.csc_array:
        """The map from row weights ``w`` to the flattened band of ``A' diag(w) A``, ``width`` wide."""
        left, right = _upper_triangle(self.width)
        products, places = (
            np.empty((len(self), len(left))),
            _offset_from(self.start * width, left * width + right - left),
        )
        for first in range(0, len(self), _CHUNK // 4):
            values = np.ascontiguousarray(self.values[first : first + _CHUNK // 4].T)
            products[first : first + _CHUNK // 4] = (values[left] * values[right]).T
        pointers = np.arange(len(self) + 1, dtype=np.int32) * len(left)
        return sparse.csc_array((products.ravel(), places.ravel(), pointers), shape=(self.size * width, len(self)))

    def gram(self) -> Floats:
        """The band of ``A' A``."""
        band = np.zeros((self.size, self.width))
        if self.width > 12:  # integrals over wide bins: mostly padding, which a sparse product skips
            matrix = self.matrix.copy()
            matrix.eliminate_zeros()
            lower = sparse.tril(matrix.T @ matrix)
            band[lower.col, lower.row - lower.col] = lower.data
            return band
        left, right = _upper_triangle(self.width)
        for first in range(0, len(self), _CHUNK):
            start, values = self.start[first : first + _CHUNK], self.values[first : first + _CHUNK].T
            low = start.min()
            places = (start - low) * self.width + (left * self.width + right - left)[:, None]
            sums = np.bincount(places.ravel(), (values[left] * values[right]).ravel())
            band.ravel()[low * self.width : low * self.width + len(sums)] += sums
        return band

    def quadratic_forms(self, band: Floats) -> Floats:
        """``a' S a`` for each row ``a``, from the band of a symmetric ``S``."""
        if len(self) > _CHUNK:
            parts = (self.take(slice(first, first + _CHUNK)) for first in range(0, len(self), _CHUNK))
            return np.concatenate([part.quadratic_forms(band) for part in parts])
        total = np.zeros(len(self))
        for offset in range(self.width):
            entries = band[self.start + offset, : self.width - offset] * self.values[:, offset:]
            total += self.values[:, offset] * (entries @ np.append(1.0, np.full(self.width - offset - 1, 2.0)))
        return total

    @cached_property
    def _gathered(self) -> Ints:
        return self.start[:, None] + np.arange(self.width)

    def widened(self, width: int) -> Rows:
        if width == self.width:
            return self
        start = np.minimum(self.start, self.size - width)
        values = np.zeros((len(self), width))
        np.put_along_axis(values, (self.start - start)[:, None] + np.arange(self.width), self.values, axis=1)
        return Rows(start, values, self.size)


@cache
def _upper_triangle(width: int) -> tuple[Ints, ...]:
    return np.triu_indices(width)


def _offset_from(starts: Ints, offsets: Ints) -> Ints:
    """A row for each start. It is filled a column at a time, since NumPy is slow along a short last axis."""
    table, starts = np.empty((len(starts), len(offsets)), np.int32), starts.astype(np.int32)
    for column, offset in enumerate(offsets):
        np.add(starts, np.int32(offset), out=table[:, column])
    return table
