"""Banded linear algebra, whose cost is linear in the number of spline coefficients.

- `Rows` is a rectangular matrix in which each row is nonzero on one short run of columns, like a design matrix.
- A *band* is an array of shape ``(size, width)`` that stores a symmetric or lower triangular matrix as
  ``band[j, k] = matrix[j + k, j]``. Column 0 is the diagonal, and ``band.T`` is LAPACK's lower banded form.
- `Factor` is the Cholesky factor of a symmetric banded matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .arrays import EPS, TINY, Floats, Ints, Mask

_FEW_ROWS = 800  # With fewer rows than this, building a SciPy sparse matrix takes more time than it saves.
_CHUNK = 2048  # The products of pairs of entries are formed for this many rows at a time, so that they stay in cache.
_BLOCK = 32  # A dense LAPACK call handles this many columns. More would waste arithmetic, and fewer Python time.


@dataclass(frozen=True, eq=False)
class Rows:
    """A matrix of ``size`` columns whose row ``i`` holds ``values[i]`` from column ``start[i]`` on, and 0 elsewhere."""

    start: Ints  # The shape is (rows,).
    values: Floats  # The shape is (rows, width).
    size: int

    @classmethod
    def from_sparse(cls, matrix: sparse.csr_array) -> Rows:
        """Convert a sparse matrix, padding each row with zeros to the longest run. No row may be empty."""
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
        """Stack the matrices vertically, padding their rows to a common width."""
        width = max(part.width for part in parts)
        parts = [part.widened(width) for part in parts]
        values = np.concatenate([part.values for part in parts])
        return cls(np.concatenate([part.start for part in parts]), values, parts[0].size)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @cached_property
    def columns(self) -> Ints:
        """The column index of each entry of ``values``."""
        return self.start.astype(np.int32)[:, None] + np.arange(self.width, dtype=np.int32)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        pointers = np.arange(len(self) + 1, dtype=np.int32) * self.width
        return sparse.csr_array((self.values.ravel(), self.columns.ravel(), pointers), shape=(len(self), self.size))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def __matmul__(self, vector: Floats) -> Floats:
        if len(self) < _FEW_ROWS and vector.ndim == 1:
            return np.einsum("ij,ij->i", self.values, vector.take(self.columns))
        return self.matrix @ vector

    def combine(self, weights: Floats) -> Floats:
        """Return ``A' weights``, the weighted sum of the rows, or a column for each column of ``weights``."""
        if len(self) < _FEW_ROWS and weights.ndim == 1:
            return np.bincount(self.columns.ravel(), (self.values * weights[:, None]).ravel(), self.size)
        return self.transposed @ weights

    def take(self, index: Ints | Mask | slice) -> Rows:
        return Rows(self.start[index], self.values[index], self.size)

    def scale_rows(self, factors: Floats | float) -> Rows:
        return Rows(self.start, self.values * np.reshape(factors, (-1, 1)), self.size)

    def scale_columns(self, factors: Floats) -> Rows:
        return Rows(self.start, self.values * factors[self.columns], self.size)

    def outer_products(self, width: int) -> sparse.csc_array:
        """Return the matrix that maps row weights ``w`` to the flattened band of ``A' diag(w) A``, of this width."""
        left, right = _upper_triangle(self.width)
        products = np.empty((len(self), len(left)))
        places = (self.start * width).astype(np.int32)[:, None] + (left * width + right - left).astype(np.int32)
        for first in range(0, len(self), _CHUNK):
            values = np.ascontiguousarray(self.values[first : first + _CHUNK].T)
            products[first : first + _CHUNK] = (values[left] * values[right]).T
        pointers = np.arange(len(self) + 1, dtype=np.int32) * len(left)
        return sparse.csc_array((products.ravel(), places.ravel(), pointers), shape=(self.size * width, len(self)))

    def gram(self) -> Floats:
        """Return the band of ``A' A``."""
        band = np.zeros((self.size, self.width))
        # Such rows are integrals over wide bins, and mostly padding, which a sparse product skips.
        if self.width > 12:
            matrix = self.matrix.copy()
            matrix.eliminate_zeros()
            lower = sparse.tril(matrix.T @ matrix)
            band[lower.col, lower.row - lower.col] = lower.data
            return band
        left, right = _upper_triangle(self.width)
        for first in range(0, len(self), _CHUNK):
            start = self.start[first : first + _CHUNK]
            values = self.values[first : first + _CHUNK].T
            places = start * self.width + (left * self.width + right - left)[:, None]
            np.add.at(band.ravel(), places.ravel(), (values[left] * values[right]).ravel())
        return band

    def quadratic_forms(self, band: Floats) -> Floats:
        """Return ``a' S a`` for each row ``a``, given the band of a symmetric matrix ``S``."""
        total = np.zeros(len(self))
        for offset in range(self.width):
            entries = band[self.start + offset, : self.width - offset] * self.values[:, offset:]
            total += self.values[:, offset] * (entries @ np.append(1.0, np.full(self.width - offset - 1, 2.0)))
        return total

    def widened(self, width: int) -> Rows:
        """Return the same matrix with each row padded with zeros to ``width`` entries."""
        if width == self.width:
            return self
        start = np.minimum(self.start, self.size - width)
        values = np.zeros((len(self), width))
        np.put_along_axis(values, (self.start - start)[:, None] + np.arange(self.width), self.values, axis=1)
        return Rows(start, values, self.size)


@cache
def _upper_triangle(width: int) -> tuple[Ints, ...]:
    return np.triu_indices(width)


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor ``L`` of a symmetric banded matrix ``L L'``, stored as a lower triangular band."""

    band: Floats

    @classmethod
    def cholesky(cls, band: Floats, overwrite: bool = False) -> Factor | None:
        """Factorise a symmetric band, or return None if it is not positive definite in floating point."""
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=overwrite)
        return None if failed else cls(lower.T)

    @classmethod
    def of_leading_blocks(cls, band: Floats, size: int) -> Factor:
        """Factorise a block diagonal band, up to the first block of this ``size`` that is not positive definite."""
        lower, failed = lapack.dpbtrf(band.T, lower=1)
        return cls(lower.T[: (failed - 1) // size * size] if failed else lower.T)

    @classmethod
    def from_rows(cls, rows: Rows) -> Factor:
        """Return the factor of ``A' A`` by QR factorisation of ``A``, which loses half as many digits as Cholesky's.

        The columns are taken a block at a time. Each dense QR factorisation covers the rows that start in the block,
        and the triangle that the previous block carried over into these columns.
        """
        rows = rows.take(np.argsort(rows.start, kind="stable"))
        width = rows.width
        block = max(_BLOCK, rows.width)
        firsts = np.arange(0, rows.size, block)
        limits = np.searchsorted(rows.start, np.append(firsts, rows.size))
        columns = rows.start[:, None] % block + np.arange(width)
        diagonal = np.arange(block)[:, None]
        band = np.empty((len(firsts) * block, width))
        carried = np.zeros((width - 1, width - 1))
        triangle = np.triu(np.ones_like(carried))
        places = (diagonal, diagonal + np.arange(width))
        for first, low, high in zip(firsts, limits[:-1], limits[1:], strict=True):
            dense = np.zeros((max(high - low, block) + width - 1, block + width - 1), order="F")
            dense[: width - 1, : width - 1] = carried
            dense[np.arange(high - low)[:, None] + width - 1, columns[low:high]] = rows.values[low:high]
            upper = lapack.dgeqrf(dense, overwrite_a=True)[0]
            band[first : first + block] = upper[places]
            carried = upper[block : block + width - 1, block:] * triangle
        band = band[: rows.size]
        return cls(band * np.where(band[:, :1] < 0, -1.0, 1.0))  # The signs make the diagonal nonnegative.

    def with_rows(self, rows: Rows) -> Factor:
        """Return the factor of ``L L' + A' A``, by QR factorisation of ``L'`` stacked on the rows ``A``."""
        return Factor.from_rows(Rows.stack([self.as_rows(), rows]))

    def as_rows(self) -> Rows:
        """Return ``L'`` as `Rows`, whose Gram matrix is ``L L'``."""
        size, width = self.band.shape
        start = np.minimum(np.arange(size), size - width)
        values = self.band.copy()
        # The last rows would run past the last column, so they start earlier, with leading zeros.
        for overhang in range(1, width):
            row = size - width + overhang
            values[row] = np.append(np.zeros(overhang), self.band[row, :-overhang])
        return Rows(start, values, size)

    def solve(self, right: Floats) -> Floats:
        """Solve ``L L' x = right``, for a vector or for each column of a matrix."""
        return lapack.dpbtrs(self.band.T, right, lower=1)[0]

    def solve_lower(self, right: Floats, transposed: bool = False) -> Floats:
        """Solve ``L x = right``, or ``L' x = right`` if ``transposed``, for each column of ``right``."""
        if not right.size:  # Given no columns, SciPy's dtbtrs corrupts the heap.
            return right.copy()
        return lapack.dtbtrs(self.band.T, right, uplo="L", trans="T" if transposed else "N")[0]

    def times(self, vector: Floats) -> Floats:
        """Return ``L L' vector``."""
        subdiagonals = self.band.shape[1] - 1
        return blas.dtbmv(
            subdiagonals, self.band.T, blas.dtbmv(subdiagonals, self.band.T, vector, lower=1, trans=1), lower=1
        )

    def log_determinant(self) -> float:
        """Return the log determinant of ``L L'``."""
        return 2 * float(np.log(np.maximum(self.band[:, 0], TINY)).sum())

    def rounding_errors(self, diagonal: Floats) -> Floats:
        """Estimate the relative error of a Cholesky solve with the matrix ``L L'``, whose ``diagonal`` is given.

        The estimate is machine epsilon times the condition number of the matrix scaled to a unit diagonal. That number
        is estimated by one solve with a vector of ones, because roughness penalties are weakest on smooth vectors.
        If the matrix is block diagonal, ``diagonal`` may have a row for each block, which then gets its own estimate.
        """
        root = np.sqrt(diagonal)
        return EPS * np.abs(root * self.solve(root.ravel()).reshape(root.shape)).max(axis=-1)

    def inverse_band(self) -> Floats:
        """Return the entries of ``S = inv(L L')`` that lie within the band, by Takahashi's recurrence.

        The recurrence runs backwards over dense blocks. With ``U = L'``, and 1 for a block and 2 for the next,

            C = inv(U11) U12,    S12 = -C S22,    S11 = inv(U11) inv(U11)' - S12 C'.
        """
        size, width = self.band.shape
        block = max(_BLOCK, width)
        subdiagonals = width - 1
        # Extend the factor by an identity matrix to a whole number of blocks.
        padded = np.zeros((-(-size // block) * block, width))
        padded[:size] = self.band
        padded[size:, 0] = 1
        diagonal = np.arange(block)[:, None]
        places = diagonal, diagonal + np.arange(width)
        upper, inverse = np.zeros((2, block, block + subdiagonals))
        for first in range(len(padded) - block, -1, -block):
            upper[places] = padded[first : first + block]
            block_inverse = lapack.dtrtri(upper[:, :block])[0]
            coupling = block_inverse @ upper[:, block:]
            inverse[:, block:] = -coupling @ inverse[:subdiagonals, :subdiagonals]
            inverse[:, :block] = block_inverse @ block_inverse.T - inverse[:, block:] @ coupling.T
            padded[first : first + block] = inverse[places]
        return padded[:size]


def add_bands(*bands: Floats) -> Floats:
    """Return the sum of bands whose widths may differ."""
    total = np.zeros((len(bands[0]), max(band.shape[1] for band in bands)))
    for band in bands:
        total[:, : band.shape[1]] += band
    return total


def trace_of_product(wide: Floats, narrow: Floats) -> float:
    """Return ``trace(A B)`` from two symmetric bands, of which the first is at least as wide as the second."""
    products = np.einsum("jk,jk->k", wide[:, : narrow.shape[1]], narrow)
    return float(2 * products.sum() - products[0])


def band_of_outer(root: Floats, width: int) -> Floats:
    """Return the first ``width`` diagonals of ``root root'`` as a band."""
    band = np.zeros((len(root), width))
    for offset in range(width):
        band[: len(root) - offset, offset] = np.einsum("jk,jk->j", root[offset:], root[: len(root) - offset])
    return band


def scale_band(band: Floats, factors: Floats) -> Floats:
    """Return the band of ``diag(factors) A diag(factors)``, given the band of ``A``."""
    return band * band_of_outer(factors[:, None], band.shape[1])


def band_to_sparse(band: Floats) -> sparse.dia_array:
    """Return the whole symmetric matrix that a band stores."""
    size, width = band.shape
    # As `dia_array` stores them, the diagonals above the main one start with unused entries.
    upper = [np.roll(band[:, offset], offset) for offset in range(1, width)]
    offsets = np.append(-np.arange(width), np.arange(1, width))
    return sparse.dia_array((np.vstack([band.T, *upper]), offsets), shape=(size, size))
