"""The base class of the three models: the knots and the domain, ``fit``, and the model's part of a saved result.

Every fit runs in normalised units, with x on [0, 1] and y divided by a scale that the model chooses. `SplineModel._fit`
converts the user's options to those units, runs the pipeline, and converts the answer back into a `Record`, from which
the result is made.
"""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._estimation import pipeline
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._splines.arrays import Floats
from .._splines.knots import TIE_TOLERANCE
from .._splines.space import SplineSpace
from . import formula as formulas
from . import inputs
from .axis import Axis, Clock, format_place
from .data import Labels, ModelData
from .fit_options import FitOptions
from .inputs import Data
from .record import Record, Units, solve_fields
from .reporting.report import failure_message
from .results import ModelLink, SplineResults, warnings_of
from .saving.state import RESTORERS, restored_record, restored_uncertainty, unpack

# The user's knots may give the roughness matrix at most this many entries. It has degree ** 2 - 1 for each piece.
_MOST_ROUGHNESS_ENTRIES = 33_000_000
# Pieces beyond one for each data value need the slower QR factorisation, so their entries have a lower limit.
_MOST_SURPLUS_ENTRIES = 15_000_000
# A density, or a spectrum under Whittle's likelihood, may be given at most this many pieces.
MAX_PIECES_WITH_PILOT = 10_000

LOSSES = ("likelihood", "squares")
_LEAST_SMOOTHING_NOTE = "The data show so little noise that the curve follows them as closely as its knots allow."

ResultsT = TypeVar("ResultsT", bound=SplineResults)


class SplineModel(Model, Generic[ResultsT]):
    """A spline model that holds its data and settings, and is not yet fitted.

    A subclass sets the class attributes below, and supplies the methods under "What each model must supply". Its
    constructor checks the data, calls this constructor, and then calls `_set_domain`.
    """

    _results_class: type[ResultsT]
    _record_class: type[Record]
    _kind: ClassVar[str]  # Results of this model, or of a subclass of it, are saved under this name.
    _settings: ClassVar[tuple[str, ...]]  # These attributes are saved, and survive ``remove_data``.
    _data_attributes: ClassVar[tuple[str, ...]]  # These are saved too, but ``remove_data`` sets them to None.
    _cached_data: ClassVar[tuple[str, ...]] = ()  # These cached properties hold data, so ``remove_data`` clears them.
    _axis: Axis
    period: float | None = None

    def __init__(self, endog: Floats, exog: Floats, labels: Labels, degree: int, knots: Any) -> None:
        super().__init__(endog, exog, hasconst=False)
        self.data.ynames, self.data.xnames = labels.y, [labels.x]
        self._labels = labels
        self.degree = inputs.integer(degree, "degree", 3, 10)
        self.knots = self._checked_knots(knots)

    def __init_subclass__(cls, **options: Any) -> None:
        """Register each direct subclass for loading. The results of a user's own subclass load as its parent's."""
        super().__init_subclass__(**options)
        if SplineModel in cls.__bases__:
            cls._kind = cls.__name__
            RESTORERS[cls._kind] = cls._restore_with_model

    def __repr__(self) -> str:
        size = "data removed" if self.endog is None else f"{len(self.endog)} values"
        knots = f"{len(self.knots)} given" if isinstance(self.knots, np.ndarray) else repr(self.knots)
        return (
            f"<{type(self).__name__}: {self._labels.y} ~ {self._labels.x}, {size}, degree={self.degree}, knots={knots}>"
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | dict[str, Data],
        subset: Data | None = None,
        *,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> Self:
        """Make a model from a formula with one variable on each side, such as ``"y ~ np.log(x)"``.

        Parameters
        ----------
        formula : str
            A formula in patsy's syntax. An intercept is ignored, since the spline already includes a constant.
            Under a binomial family, the left side may be ``successes + failures``.
        data : DataFrame or dict
            The columns that the formula names. A DataFrame may be from pandas or polars.
        subset : array_like, optional
            Labels or a boolean mask of the rows to use. By default all are used.
        eval_env : int or patsy.EvalEnvironment, default 0
            How many frames above the caller's to look for names that are not columns. With -1, no frame is
            searched.
        **options
            Arguments for the constructor. For `NonnegSpline`, ``weights``, ``sigma`` and ``exposure`` may name a
            column, and ``missing`` defaults to ``"drop"``, as it does for every statsmodels formula.

        Returns
        -------
        NonnegSpline or NonnegSplineSpectrum
            The model, not yet fitted. For a spectrum, the left side is the power. The right side is a column of
            frequencies, or a multiple of one.

        Examples
        --------
        The result applies the formula to new data too.

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSpline
        >>> data = {"dose": [1, 2, 4, 8, 16, 32], "response": [0.1, 0.9, 2.1, 2.9, 4.1, 5.0]}
        >>> res = NonnegSpline.from_formula("response ~ np.log2(dose)", data).fit()
        >>> print(f"{res.predict({'dose': [8]})[0]:.1f}")
        3.0
        """
        frame, rows = formulas.rows_of(data, subset)
        environment = patsy.EvalEnvironment([]) if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, 1)
        y, x, regressor = formulas.parse(formula, rows, environment)
        model = cls._from_columns(y, x, frame, subset, options)
        model._labels = replace(model._labels, regressor=regressor)
        return model

    @property
    def formula(self) -> str | None:
        return self._labels.regressor.formula if self._labels.regressor else None

    def fit(
        self,
        lam: float | str = "auto",
        edf: float | None = None,
        *,
        method: str = "cutting-plane",
        solver: str = "auto",
        roots: str = "auto",
        cuts: str = "auto",
        tol: float = 1e-9,
        maxiter: int | None = None,
        verbose: bool = False,
    ) -> ResultsT:
        """Fit the spline, and by default choose its smoothing from the data.

        Parameters
        ----------
        lam : float or {"auto", "reml", "gcv", "aic"}, default "auto"
            The weight of the penalty, or the criterion that chooses it; ``"auto"`` is REML. Under least squares the
            weight is in the data's units, as in ``scipy.interpolate.make_smoothing_spline``. Under a likelihood it has
            no units, and ``"gcv"`` means ``"aic"``. With a criterion and automatic knots, a density or a spectrum is
            refined where it misses a narrow feature. For a curve, REML may choose a penalty that varies along x,
            whereas a number gives the same penalty everywhere.
        edf : float, optional
            Choose ``lam`` to give this many effective degrees of freedom. Pass only one of ``lam`` and ``edf``.
        method : {"cutting-plane", "sufficient", "lrsqp", "unconstrained"}, default "cutting-plane"
            ``"cutting-plane"`` is the exact method, and the others are the baselines in Arai and Kitahara's paper.
            Only ``"unconstrained"`` may go negative, and it ignores any shape or ceiling too.
        solver : str, default "auto"
            The solver of the quadratic programs: ``"banded"``, or any installed CVXPY solver such as ``"clarabel"``
            or ``"scs"``. ``"auto"`` uses Clarabel for a small and well conditioned program. It uses the banded solver
            for any other, and whenever Clarabel falls short. A program is small if the number of pieces times the
            number of inequalities (nonnegativity, each shape, a ceiling), plus a quarter of any cuts carried over
            from a Newton step, is at most 250.
        roots : {"auto", "closed-form", "numeric"}, default "auto"
            How the minimum of a piece is found. Closed forms exist, and are the default, up to degree 5.
        cuts : {"auto", "published"}, default "auto"
            How the loop chooses its cuts, which are the constraints that it adds where the spline is negative.
            ``"published"`` is the paper's loop: one cut per negative piece in each round, and none dropped.
        tol : float, default 1e-9
            The loop stops when no constraint is violated by more than this, relative to the curve's level. The spline
            is then lifted to remove the violation that is left.
        maxiter : int, optional
            The limit on the number of rounds: 200 by default, and 2,000 for ``"lrsqp"``.
        verbose : bool, default False
            Print a line for each round, and under a likelihood for each Newton step after its rounds.

        Returns
        -------
        NonnegSplineResults, NonnegSplineDensityResults or NonnegSplineSpectrumResults
            The result, of the class that matches the model. A fit that did not converge also gives a
            ``ConvergenceWarning``.

        Examples
        --------
        Every model is fitted in the same way. Here REML chooses the smoothing, and then ``edf`` sets it.

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSpline
        >>> x = np.linspace(0, 6, 200)
        >>> y = np.sin(x) ** 2 + np.random.default_rng(0).normal(scale=0.1, size=200)
        >>> model = NonnegSpline(y, x)
        >>> res = model.fit()
        >>> print(res.criterion, res.converged)
        reml True
        >>> print(f"{model.fit(edf=6).edf:.1f}")
        6.0
        """
        results, record = self._fit(FitOptions(lam, edf, method, solver, roots, cuts, tol, maxiter, verbose))
        if record.failure:
            warnings.warn(failure_message(record), ConvergenceWarning, stacklevel=2)
        for message in warnings_of(results):
            inputs.warn(message)
        return results

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the coefficients depend on the knots that a fit chooses. Use the result's ``predict``.

        Parameters
        ----------
        *args, **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError("a model cannot predict before its knots are chosen: call model.fit().predict(x)")

    def _fit(self, options: FitOptions) -> tuple[ResultsT, Record]:
        """Fit and return the result with its record. The caller, `fit` or `fit_many`, issues any warnings."""
        if self.endog is None:
            raise ValueError("this model's data were removed by remove_data: build a new model to fit again")
        with np.errstate(all="ignore"):  # Trial steps may overflow. The answer is checked below.
            units = self._units()
            request = options.request(self.degree, self._unit_knots(), units, self._axis.is_periodic)
            fit = pipeline.run(self._problem(request))
            nobs, notes, own_fields = self._record_parts(fit, units)
        estimate, notes = fit.estimate, notes + fit.notes
        if not np.isfinite(estimate.solution.coef).all():
            raise FloatingPointError("the fit lost all precision: use fewer knots, or a lam nearer the automatic one")
        lam = estimate.choice.lam * units.lam
        if options.criterion == "fixed" and not np.isclose(lam, options.lam, rtol=1e-9, atol=0):
            notes.append(f"lam={options.lam:g} was solved as {lam:.3g}, the nearest value that rounding allows.")
        criterion = options.criterion
        if criterion == "gcv" and estimate.candidate_weights:  # Only a likelihood has candidates.
            criterion = "aic"
            notes.append("Under a likelihood the noise variance is known, so lam='gcv' is AIC.")
        record = self._record_class(
            **solve_fields(estimate, units),
            knots=self._user_knots(estimate.space.breaks),
            method=options.method,
            lam=options.lam if options.criterion == "fixed" else lam,
            criterion=criterion,
            nobs=nobs,
            notes=notes + estimate.notes + [_LEAST_SMOOTHING_NOTE] * (estimate.choice.edge == "rough"),
            refined=self._axis.from_unit(fit.correction.extents),
            **self._check_fields(fit.check),
            **own_fields,
        )
        return self._results_class(self._link(), record, estimate.uncertainty), record

    # ---- What each model must supply.

    @classmethod
    def _from_columns(
        cls, y: pd.Series | pd.DataFrame, x: pd.Series, frame: pd.DataFrame, subset: Any, options: dict[str, Any]
    ) -> Self:
        """Return a model of the two sides of a formula. Only a model that supports `from_formula` needs this.

        ``y`` and ``x`` are already evaluated, and hold only the rows in ``subset``. ``frame`` holds every row of the
        user's data, for options that name a column. ``options`` are the user's arguments for the constructor.
        """
        raise NotImplementedError

    def _units(self) -> Units:
        """Return the factors that convert the normalised curve, cost and ``lam`` to the user's units.

        The data that `_problem` hands to the pipeline must be scaled to match.
        """
        raise NotImplementedError

    def _problem(self, request: Request) -> pipeline.Problem[Any]:
        """Return the `Problem` for the pipeline: the data in normalised units, with the steps that fit them."""
        raise NotImplementedError

    def _record_parts(self, fit: pipeline.Fit, units: Units) -> tuple[float, list[str], dict[str, Any]]:
        """Return ``(nobs, notes, fields)``, the parts of a finished fit's record that only this model can fill in.

        ``nobs`` is the number of observations, and ``notes`` are sentences for the summary. ``fields`` holds, by name,
        the values of the fields that `_record_class` adds to `Record`.
        """
        raise NotImplementedError

    def _check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        """Return the check of the spline ``record.coef`` on ``space`` against this model's data.

        It is used for results from older files, which were saved without a check. Like `Problem.check`, it must be in
        normalised units, and None if the data's noise is unknown.
        """
        raise NotImplementedError

    def _data_for_results(self, **shared: Any) -> ModelData:
        """Return an instance of this model's subclass of `ModelData`, made from ``shared`` and the model's own fields.

        ``shared`` holds the fields that all models have. This is also called after ``remove_data``, when `endog`,
        `exog` and the `_data_attributes` are None.
        """
        raise NotImplementedError

    def _data_knots(self) -> Floats:
        """Return the breakpoints that ``knots="data"`` stands for, in the user's units.

        They must be sorted and distinct, and reach from one end of the data to the other.
        """
        raise NotImplementedError

    # ---- What a model may change.

    def _misfit_unit(self) -> float:
        """Return the factor that converts the observed and fitted values in a `Check` to the user's units.

        By default it is the scale of the curve. A density reports counts instead.
        """
        return self._units().y

    # ---- What the model hands to its results.

    def _link(self) -> ModelLink[Any]:
        data = self._data_for_results(
            labels=self._labels,
            axis=self._axis,
            endog=self.endog,
            exog=self.exog,
            has_automatic_knots=isinstance(self.knots, str) and self.knots == "auto",
        )
        return ModelLink(self, data, self._to_state, self._restore, self._link_without_data, self._with_check)

    def _with_check(self, record: Record) -> Record:
        """Return the record of an older file with the check that it lacked."""
        space = SplineSpace(record.breaks, record.degree, self._axis.is_periodic)
        return replace(record, predates_check=False, **self._check_fields(self._check_saved(space, record)))

    def _check_fields(self, check: Check | None) -> dict[str, Any]:
        """Return the fields of a record that say how its spline agrees with the data, in the user's units."""
        if check is None:
            return {"misfits": None}
        places, levels, p_values = np.hsplit(check.misfits, [2, 4])
        misfits = np.hstack([self._axis.from_unit(places), levels * self._misfit_unit(), p_values])
        return {"misfits": misfits, "dispersion": check.dispersion}

    def _rename(self, y: str) -> None:
        """Change the name of the response."""
        self._labels, self.data.ynames = replace(self._labels, y=y), y

    # ---- The knots and the domain.

    def _checked_knots(self, knots: Any) -> str | int | Floats:
        """Validate the argument ``knots``, and return a keyword, a count or an array. Times become days."""
        if isinstance(knots, str):
            return inputs.one_of(knots, "knots, unless it is a count or an array,", ("auto", "data"))
        if np.ndim(knots) == 0:
            return inputs.integer(knots, "knots, as a count,", 2)
        clock = self._labels.clock
        given = inputs.finite_vector(clock.to_days(knots, "knots") if clock else knots, "knots")
        if len(given) < 2 or np.diff(given).min() <= TIE_TOLERANCE * np.ptp(given):
            raise ValueError("knots must be at least two strictly increasing values: sort them and drop repeats")
        return given

    def _set_domain(self, low: float, high: float, most_pieces: int | None = None) -> None:
        """Set the axis to the data's range ``[low, high]``, or to that of given knots that reach beyond it.

        This also refuses knots that give more than ``most_pieces`` pieces; the default limit depends on the degree and
        the number of values. A constructor must first have stored everything that `_data_knots` needs.
        """
        if not 1e-100 < high - low < 1e100:
            # The units of lam involve the cube of the range.
            raise ValueError(f"{self._labels.x} spans {high - low:g}, too large or too small to be cubed: rescale it")
        if isinstance(self.knots, np.ndarray):
            if max(self.knots[0] - low, high - self.knots[-1]) > TIE_TOLERANCE * (high - low):
                ends = (format_place(end, self._labels.clock) for end in (low, high))
                raise ValueError(f"knots must cover the data: include both ends, {' and '.join(ends)}")
            low, high = min(self.knots[0], low), max(self.knots[-1], high)
        self._axis = Axis(float(low), float(high), bool(self.period))
        count = (
            len(self.knots)
            if isinstance(self.knots, np.ndarray)
            else len(self._data_knots())
            if self.knots == "data"
            else self.knots
        )
        entries_per_piece = self.degree**2 - 1
        most_pieces = most_pieces or min(
            _MOST_ROUGHNESS_ENTRIES // entries_per_piece, len(self.endog) + _MOST_SURPLUS_ENTRIES // entries_per_piece
        )
        if isinstance(count, int) and count - 1 > most_pieces:
            raise ValueError(
                f"knots gives {count - 1:,} pieces, over this model's limit of {most_pieces:,}: "
                "use knots='auto' or a smaller count"
            )

    def _unit_knots(self) -> Floats | None:
        """Return the breakpoints that the user asked for, on [0, 1], or None if the fit is to choose them."""
        if isinstance(self.knots, str) and self.knots == "auto":
            return None
        breaks = self._axis.to_unit(self.knots if isinstance(self.knots, np.ndarray) else self._data_knots())
        breaks[[0, -1]] = 0, 1
        if isinstance(self.knots, int):
            # Space the knots evenly in the average of position and rank among the data's knots. That is a compromise
            # between equal widths and quantiles.
            return np.interp(np.linspace(0, 1, self.knots), (breaks + np.linspace(0, 1, len(breaks))) / 2, breaks)
        return breaks

    @property
    def _may_drop_knots(self) -> bool:
        """Whether a retry may drop crowded knots: yes if they were placed from the data, no if given as an array."""
        return not isinstance(self.knots, np.ndarray)

    def _user_knots(self, breaks: Floats) -> Floats:
        """Convert breakpoints on [0, 1] to the user's units.

        A breakpoint that came from a given knot or from a data value gets that very number back, free of rounding.
        """
        exact = self.knots if isinstance(self.knots, np.ndarray) else self._data_knots()
        unit = self._axis.to_unit(exact)
        nearest = np.minimum(np.searchsorted(unit, breaks), len(unit) - 1)
        knots = np.where(unit[nearest] == breaks, exact[nearest], self._axis.from_unit(breaks))
        knots[[0, -1]] = self._axis.low, self._axis.high
        return knots

    # ---- Saving and restoring.

    def _to_state(self) -> dict[str, Any]:
        """Return the model's part of a result's state, not yet serialised: the keys ``kind`` and ``model``."""
        labels = self._labels
        state = {
            "labels": {
                **vars(labels),
                "clock": labels.clock and labels.clock.origin,
                "regressor": labels.regressor and labels.regressor.to_state(),
            },
            "domain": (self._axis.low, self._axis.high),
            "settings": {name: getattr(self, name) for name in self._settings},
            "data": {name: getattr(self, name) for name in ("endog", "exog", *self._data_attributes)},
        }
        return {"kind": self._kind, "model": state}

    def _restore(self, state: dict[str, Any]) -> ResultsT:
        """Rebuild a result from what its ``to_state`` returned, attached to this model instead of the saved one."""
        return self._restore_unpacked(unpack(state))

    @classmethod
    def _restore_with_model(cls, unpacked: dict[str, Any]) -> ResultsT:
        """Rebuild both the model and its result from an unpacked state."""
        return cls._restore_unpacked(cls._from_state(unpacked["model"]), unpacked)

    def _restore_unpacked(self, unpacked: dict[str, Any]) -> ResultsT:
        record = restored_record(self._record_class, unpacked["record"])
        uncertainty = restored_uncertainty(unpacked, record, self._axis.is_periodic)
        return self._results_class(self._link(), record, uncertainty, unpacked["measures"])

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild a model without its constructor's checks, so that a stricter release still opens an old file."""
        model, labels, data = cls.__new__(cls), dict(state["labels"]), state["data"]
        labels["clock"] = None if labels["clock"] is None else Clock(labels["clock"])
        labels["regressor"] = labels["regressor"] and formulas.Regressor.from_state(labels["regressor"])
        # statsmodels' constructor needs arrays, so placeholders stand in for removed data until the update below.
        endog, exog = (np.zeros(1), np.zeros(1)) if data["endog"] is None else (data["endog"], data["exog"])
        SplineModel.__init__(model, endog, exog, Labels(**labels), state["settings"]["degree"], "auto")
        low, high = state["domain"]
        axis = Axis(low, high, is_periodic=bool(state["settings"].get("period")))
        data = dict.fromkeys(cls._data_attributes) | data  # An attribute that an older file lacks becomes None.
        model.__dict__.update(state["settings"], **data, _axis=axis)
        return model

    def _link_without_data(self) -> ModelLink[Any]:
        """Return the link to a copy of this model without its data. Other results may still share the original."""
        model = copy.copy(self)
        model.data, model._labels = copy.copy(self.data), replace(self._labels, index=None)
        model.__dict__.update(dict.fromkeys(("endog", "exog", *self._data_attributes)))
        for name in self._cached_data:
            model.__dict__.pop(name, None)
        model.data.__dict__.update(dict.fromkeys(("endog", "exog", "orig_endog", "orig_exog")))
        return model._link()
