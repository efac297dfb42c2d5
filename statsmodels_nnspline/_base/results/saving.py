"""`SplineResults`, which adds saving, loading and copying to a fitted spline with its reports."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Self, cast

from ..saving import files
from ..saving.state import RESTORERS, pack, record_state, uncertainty_state, unpack
from .curve import DataT, RecordT
from .reports import ReportedCurve

if TYPE_CHECKING:
    pass


class SplineResults(ReportedCurve[DataT, RecordT]):
    """A fitted spline, with its uncertainty, its check against the data and its certificate.

    Attributes
    ----------
    model : NonnegSpline, NonnegSplineDensity or NonnegSplineSpectrum
        The model that was fitted.
    params : ndarray or Series
        The B-spline coefficients.
    cost : float
        The loss plus the penalty, in the data's units.
    gap : float
        The optimum of the method's problem lies in ``[cost - gap, cost]``, whether or not the fit converged. Whittle's
        likelihood is not convex, so there the bound holds only for its convex approximation at the solution.
    kkt : KKT
        The residuals of the optimality conditions, as a `KKT`: ``stationarity``, ``primal``, ``equality``, ``dual``
        and ``complementarity``.
    converged : bool
        Whether the optimisation converged. For whether the curve agrees with the data, see `misfits`.
    fit_history : dict of lists
        The lists ``cost``, ``cuts``, ``violation``, the five KKT residuals and ``seconds`` have an entry for each
        round. Under a likelihood they have one for each Newton step; ``rounds`` then counts each step's cutting-plane
        rounds, and ``cutting_plane`` holds their history.
    cost_trajectory : ndarray
        The cost in each round. Under least squares it is that of the relaxed problem, and rises to the optimum. Under
        a likelihood it is the cost after each Newton step, and falls to the optimum.
    lam : float
        The weight of the penalty. A given value is reported unchanged, even if it was so extreme that the solve used
        the nearest value that still changes the curve.
    criterion : str
        What chose ``lam``: ``"reml"``, ``"gcv"``, ``"aic"``, ``"edf"`` or ``"fixed"``.
    method : str
        The ``method`` that was passed to ``fit``.
    solver : str
        The solver of the last quadratic program with cuts, or ``"none (constraint never bound)"``.
    degree : int
        The degree of the polynomial pieces.
    nobs : float
        The number of rows in use for a curve, the sample size or effective sample size for a density, and the number
        of ordinates outside any excluded bands for a spectrum.
    """

    def remove_data(self) -> None:
        """Forget the data. The result still predicts, gives intervals, summarises and plots its curve."""
        self._compute_deferred()
        self._data = self._data.without_data()
        self.model = self.model._with(self._data)

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the result to a file, in a format that later releases read.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is overwritten.
        remove_data : bool, default False
            Whether to leave the data out of the file. As in statsmodels, this also removes them from this result. If
            writing fails, they are kept.

        Examples
        --------
        >>> import tempfile
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/density.pickle", remove_data=True)
        >>> print(res.fittedvalues)
        None
        """
        model, data = self.model, self._data
        if remove_data:
            self.remove_data()
        try:
            files.write(self, fname)
        except BaseException:
            self.model, self._data = model, data
            raise

    @classmethod
    def load(cls, fname: files.File) -> Self:
        """Read a saved result. The file is a pickle, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            A file that `save` wrote.

        Returns
        -------
        NonnegSplineResults, NonnegSplineDensityResults or NonnegSplineSpectrumResults
            The result, of the class that was saved, whichever class ``load`` was called on.

        Examples
        --------
        >>> import tempfile
        >>> from statsmodels_nnspline import NonnegSplineDensity, NonnegSplineDensityResults
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/density.pickle")
        ...     loaded = NonnegSplineDensityResults.load(f"{folder}/density.pickle")
        >>> print(loaded.median() == res.median())
        True
        """
        results = files.read(fname)
        if not isinstance(results, SplineResults):
            raise ValueError(f"fname holds a {type(results).__name__}, not a saved statsmodels-nnspline result")
        return cast("Self", results)

    def to_state(self) -> dict[str, Any]:
        """Return the whole result as built-in types, from which `from_state` rebuilds it.

        Returns
        -------
        dict
            The result, its model and any data, with the version of the format under the key ``"format"``.
        """
        state = {"kind": self.model._kind, "model": self._data.to_state(), "record": record_state(self._record)}
        return pack(state | {"measures": self._measures} | uncertainty_state(self._uncertainty, self._record))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_state, (self.to_state(),)

    def __copy__(self) -> Self:
        """Return a copy that shares this model, since a rebuilt model could lose a formula's local functions."""
        return self.model._restore(unpack(self.to_state()))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.deepcopy(self.model, memo)._restore(unpack(self.to_state()))

    def _compute_deferred(self) -> None:
        """Compute and keep the uncertainty, the measures of fit and any late check, while the data are there."""
        for name in "_uncertainty", "_measures", "_checked_record":
            getattr(self, name)


def from_state(state: dict[str, Any]) -> SplineResults:
    """Rebuild a result from what its ``to_state`` returned. Every saved file calls this function.

    Parameters
    ----------
    state : dict
        What ``to_state`` returned, in this release or an earlier one.

    Returns
    -------
    NonnegSplineResults, NonnegSplineDensityResults or NonnegSplineSpectrumResults
        The result, of the class that made the state.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSplineDensity, from_state
    >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
    >>> print(from_state(res.to_state()).median() == res.median())
    True
    """
    unpacked = unpack(state)
    return RESTORERS[unpacked["kind"]](unpacked)


from_state.__module__ = "statsmodels_nnspline"  # Pickles then name the public path, not this private module.
