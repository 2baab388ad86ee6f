"""Least squares with a prior, for any set of terms: (X X^T + D) c = X z + D c_0.

K complex symbols are 2K real observations z. Every column is whitened, and laid as a row of X.
The prior draws c to c_0, with the diagonal stiffness D = noise / (2 prior variance).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.dsp.kernels import Complexes, Floats
from testbed.fit.whitening import Whitener

_UNSPLIT_ROWS = 32


@dataclass(frozen=True, eq=False)
class Term:
    """(M, K) columns with a real coefficient each. D and c_0 are one number for all, or (M,)."""

    columns: Complexes
    stiffness: Floats | float = 0.0
    centre: Floats | float = 0.0


class Solution:
    """The `coefficients` that fit best, and the whitened `misfit`. `layout` has each term's.

    If these terms begin with those of an `earlier` solution, with its whitener, its work is reused.
    """

    def __init__(
        self,
        received: Complexes,
        terms: dict[str, Term],
        whitener: Whitener,
        earlier: "Solution | None" = None,
    ) -> None:
        self.terms, self.whitener = terms, whitener
        self.columns = np.concatenate([term.columns for term in terms.values()])
        self.layout: dict[str, slice] = {}
        self.stiffness, centre = np.zeros((2, len(self.columns)))
        stop = 0
        for name, term in terms.items():
            self.layout[name] = place = slice(stop, stop := stop + len(term.columns))
            self.stiffness[place], centre[place] = term.stiffness, term.centre

        self.design, observed = whitener(self.columns).view(float), whitener(received).view(float)
        known = len(earlier.columns) if earlier else 0
        self.normal = self.design[known:] @ self.design.T
        """The rows of X X^T + D, after those of any earlier solution."""
        self.normal[:, known:][np.diag_indices(len(self.normal))] += self.stiffness[known:]
        self._root: Floats = (
            _extended(earlier._root, self.normal) if earlier else _root_of_inverse(self.normal)
        )
        pulls = self.design @ observed + self.stiffness * centre
        self.coefficients: Floats = self._root @ pulls @ self._root
        self.misfit: Complexes = (observed - self.coefficients @ self.design).view(complex)

    def __getitem__(self, term: str) -> Floats:
        return self.coefficients[self.layout[term]]

    def covariance(self, first: str, second: str | None = None) -> Floats:
        """A term's rows of C = (X X^T + D)^-1, or only the `second` term's columns of those.

        The coefficients' errors have half the noise times C.
        """
        columns = self._root[:, self.layout[second]] if second else self._root
        return self._root[:, self.layout[first]].T @ columns

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of C."""
        return np.asarray(np.einsum("ij,ij->j", self._root, self._root))

    def leverages(self) -> Floats:
        """(2K,): the diagonal of X^T C X. These shares of 1 need only single precision."""
        rows = self._root.astype(np.float32) @ self.design.astype(np.float32)
        return np.asarray(np.einsum("ij,ij->j", rows, rows), float)


def _root_of_inverse(matrix: Floats) -> Floats:
    """The lower triangle R with R^T R = matrix^-1, which is the inverse of Cholesky's factor.

    NumPy cannot invert a triangle as such. Done by halves, nearly all the work is products of
    matrices, which are several times as quick as `np.linalg.inv`.
    """
    if len(matrix) <= _UNSPLIT_ROWS:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half = len(matrix) // 2
    return _extended(_root_of_inverse(matrix[:half, :half]), matrix[half:])


def _extended(upper: Floats, rows: Floats) -> Floats:
    """R of a matrix, from R of its upper left block and its other `rows`, by Schur's complement."""
    known, root = len(upper), np.zeros((rows.shape[1], rows.shape[1]))
    coupling = rows[:, :known] @ upper.T
    lower = _root_of_inverse(rows[:, known:] - coupling @ coupling.T)
    root[:known, :known], root[known:, known:] = upper, lower
    root[known:, :known] = -lower @ (coupling @ upper)
    return root
