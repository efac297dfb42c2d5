"""The base class of the three models, which holds their observations and fits them.

Every fit runs in normalised units, with x on [0, 1] and y divided by a scale that the observations choose.
`SplineModel._fit` converts the user's options to those units, runs the pipeline, and converts the answer back into a
`Record`, from which the result is made.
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
from .._estimation.estimate import Request
from . import formula as formulas
from . import inputs, knots
from .fit_options import FitOptions
from .inputs import Data
from .observations import Observations
from .record import Record, solve_fields
from .reporting.report import failure_message
from .results import SplineResults, warnings_of
from .saving.state import RESTORERS, restored_record, restored_uncertainty

LOSSES = ("likelihood", "squares")
_LEAST_SMOOTHING_NOTE = "The data show so little noise that the curve follows them as closely as its knots allow."

ObservationsT = TypeVar("ObservationsT", bound=Observations)
ResultsT = TypeVar("ResultsT", bound=SplineResults)


class SplineModel(Model, Generic[ObservationsT, ResultsT]):
    """A spline model that is not yet fitted.

    A subclass sets the three classes below, and supplies the methods under "What each model must supply". Each of its
    constructors reads the user's input into observations, and makes the model from those.
    """

    _observations_class: type[ObservationsT]
    _record_class: type[Record]
    _results_class: type[ResultsT]
    _kind: ClassVar[str]  # Results of this model, or of a subclass of it, are saved under this name.

    def __init__(self, observations: ObservationsT) -> None:
        self._observations = observations
        if observations.has_values:
            super().__init__(observations.endog, observations.exog, hasconst=False)
        else:  # statsmodels needs arrays, so placeholders stand in for the data that were removed.
            super().__init__(np.zeros(1), np.zeros(1), hasconst=False)
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None
        self.data.ynames = observations.labels.y
        self.data.xnames = [observations.labels.x]

    def _with(self, observations: ObservationsT) -> Self:
        """Return a copy of this model with other observations. It keeps any attributes of a user's own subclass."""
        model = copy.copy(self)
        SplineModel.__init__(model, observations)
        return model

    def __init_subclass__(cls, **options: Any) -> None:
        """Register each direct subclass for loading. The results of a user's own subclass load as its parent's."""
        super().__init_subclass__(**options)
        if SplineModel in cls.__bases__:
            cls._kind = cls.__name__
            RESTORERS[cls._kind] = cls._restore_with_model

    def __getattr__(self, name: str) -> Any:
        """Show the settings and the data, such as ``degree`` or ``edges``, as attributes of the model."""
        observations = vars(self).get("_observations")
        if observations is None or name not in vars(observations):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(observations, name)

    def __repr__(self) -> str:
        data = self._observations
        size = f"{len(data.endog)} values" if data.has_values else "data removed"
        shown = f"{len(data.knots)} given" if isinstance(data.knots, np.ndarray) else repr(data.knots)
        return (
            f"<{type(self).__name__}: {data.labels.y} ~ {data.labels.x}, {size}, degree={data.degree}, knots={shown}>"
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
        data_read = model._observations
        return model._with(replace(data_read, labels=replace(data_read.labels, regressor=regressor)))

    @property
    def formula(self) -> str | None:
        regressor = self._observations.labels.regressor
        return regressor.formula if regressor else None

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
            for any other, whenever Clarabel falls short, and for all but the last Newton steps of a likelihood. A
            program is small if the number of pieces times the number of inequalities (nonnegativity, each shape, a
            ceiling), plus a quarter of any cuts carried over from a Newton step, is at most 250.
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
        data = self._observations
        if not data.has_values:
            raise ValueError("this model's data were removed by remove_data: build a new model to fit again")
        with np.errstate(all="ignore"):  # Trial steps may overflow. The answer is checked below.
            breaks = knots.unit_breaks(data.knots, data.data_knots, data.axis)
            fit = pipeline.run(self._problem(options.request(data.degree, breaks, data.units, data.axis.is_periodic)))
            if not np.isfinite(fit.estimate.solution.coef).all():
                raise FloatingPointError(
                    "the fit lost all precision: use fewer knots, or a lam nearer the automatic one"
                )
            record = self._record(fit, self._shared_fields(fit, options))
        return self._results_class(self, data, record, fit.estimate.uncertainty), record

    def _shared_fields(self, fit: pipeline.Fit, options: FitOptions) -> dict[str, Any]:
        """Return the fields of `Record` that are filled in alike for every model, which is all of them but ``nobs``."""
        data = self._observations
        estimate = fit.estimate
        notes = [*self._notes(fit), *fit.notes]
        lam = estimate.choice.lam * data.units.lam
        if options.criterion == "fixed" and not np.isclose(lam, options.lam, rtol=1e-9, atol=0):
            notes.append(f"lam={options.lam:g} was solved as {lam:.3g}, the nearest value that rounding allows.")
        criterion = options.criterion
        if criterion == "gcv" and estimate.candidate_weights:  # Only a likelihood has candidates.
            criterion = "aic"
            notes.append("Under a likelihood the noise variance is known, so lam='gcv' is AIC.")
        notes += estimate.notes
        if estimate.choice.edge == "rough":
            notes.append(_LEAST_SMOOTHING_NOTE)
        return {
            **solve_fields(estimate, data.units),
            **data.check_fields(fit.check),
            "knots": knots.in_user_units(estimate.space.breaks, data.knots, data.data_knots, data.axis),
            "method": options.method,
            "lam": options.lam if options.criterion == "fixed" else lam,
            "criterion": criterion,
            "notes": notes,
            "refined": data.axis.from_unit(fit.correction.extents),
        }

    @classmethod
    def _restore_with_model(cls, unpacked: dict[str, Any]) -> ResultsT:
        """Rebuild both the model and its result from an unpacked state."""
        model = cls.__new__(cls)  # The constructor is bypassed, so that a stricter release still opens an old file.
        SplineModel.__init__(model, cls._observations_class.from_state(unpacked["model"]))
        return model._restore(unpacked)

    def _restore(self, unpacked: dict[str, Any]) -> ResultsT:
        """Rebuild a result from an unpacked state, attached to this model instead of the saved one."""
        record = restored_record(self._record_class, unpacked["record"])
        uncertainty = restored_uncertainty(unpacked, record, self._observations.axis.is_periodic)
        return self._results_class(self, self._observations, record, uncertainty, unpacked["measures"])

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

    def _problem(self, request: Request) -> pipeline.Problem[Any]:
        """Return the `Problem` for the pipeline: the observations in normalised units, with the steps that fit them."""
        raise NotImplementedError

    def _record(self, fit: pipeline.Fit, shared: dict[str, Any]) -> Record:
        """Return this model's subclass of `Record`, made from the ``shared`` fields, ``nobs`` and its own fields."""
        raise NotImplementedError

    def _notes(self, fit: pipeline.Fit) -> list[str]:
        """Return the summary's notes on how the data were read and treated. By default there are none."""
        return []
