"""`fit_many`, which fits a list of models, in parallel through joblib if asked."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, Literal, overload

import joblib
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from . import inputs
from .fit_options import FitOptions
from .model import ResultsT, SplineModel
from .results import warnings_of
from .saving.state import unpack

_PROGRESS_DELAY = 2.0  # With progress="auto", the bar appears after this many seconds.


@overload
def fit_many(
    models: Iterable[SplineModel[Any, ResultsT]],
    n_jobs: int | None = ...,
    progress: bool | str = ...,
    errors: Literal["raise"] = ...,
    **fit_options: Any,
) -> list[ResultsT]: ...


@overload
def fit_many(
    models: Iterable[SplineModel[Any, ResultsT]],
    n_jobs: int | None = ...,
    progress: bool | str = ...,
    errors: str = ...,
    **fit_options: Any,
) -> list[ResultsT | Exception]: ...


def fit_many(
    models: Iterable[SplineModel[Any, ResultsT]],
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    errors: str = "raise",
    **fit_options: Any,
) -> list[Any]:
    """Fit many models, in parallel if asked, and return their results in order.

    After Ctrl-C, the ``results`` attribute of the ``KeyboardInterrupt`` holds the list so far, with None for each
    unfinished fit.

    Parameters
    ----------
    models : iterable of NonnegSpline, NonnegSplineDensity or NonnegSplineSpectrum
        The models to fit. They need not be of one class.
    n_jobs : int, optional
        The number of workers, as in joblib: -1 uses every core. The default is one, or whatever an enclosing
        ``joblib.parallel_config`` sets. Use that context manager to run on Dask too.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. ``"auto"`` shows one in a terminal or notebook once the run has taken two
        seconds.
    errors : {"raise", "return"}, default "raise"
        ``"return"`` leaves an exception in the place of each failed fit. ``"raise"`` finishes the other fits, then
        raises the first failure with its index; that exception's ``results`` attribute holds the whole list.
    **fit_options
        Arguments for every model's ``fit``. Here ``solver="auto"`` is the banded solver.

    Returns
    -------
    list
        The result of each model, or under ``errors="return"`` the exception that its fit raised.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSplineDensity, fit_many
    >>> tables = [[5, 20, 9], [1, 7, 30]]
    >>> [res.converged for res in fit_many(NonnegSplineDensity(counts, range(4)) for counts in tables)]
    [True, True]
    """
    errors = inputs.one_of(errors, "errors", ("raise", "return"))
    shows_progress = (
        _is_interactive() if progress == "auto" else inputs.flag(progress, "progress, unless it is 'auto',")
    )
    if n_jobs is not None and not inputs.integer(n_jobs, "n_jobs", -10_000):
        raise ValueError("n_jobs must not be 0: use 1 for no parallelism, or -1 for every core")
    if not isinstance(models, Iterable) or isinstance(models, dict):
        raise ValueError(f"models must be a list or another sequence of models, not a {type(models).__name__}")
    for name in fit_options:
        inputs.one_of(name, "each option for fit", [field.name for field in fields(FitOptions)])
    options = FitOptions(**fit_options)
    options.solver = "banded" if options.solver == "auto" else options.solver

    models = list(models)
    results: list[Any] = [None] * len(models)
    try:
        outcomes = _parallel(n_jobs)(joblib.delayed(_fit_one)(*each, options) for each in enumerate(models))
        if shows_progress:
            # The import is delayed until here, because it gives a warning in a notebook without widgets.
            from tqdm.auto import tqdm

            outcomes = tqdm(outcomes, total=len(models), unit="fit", delay=_PROGRESS_DELAY * (progress == "auto"))
        for index, outcome in outcomes:
            # The result is made with the caller's model, since a worker's copy may lack a formula's local functions.
            results[index] = outcome if isinstance(outcome, Exception) else models[index]._restore(unpack(outcome))
    except KeyboardInterrupt as interrupt:
        interrupt.results = results  # type: ignore[attr-defined]
        finished = sum(result is not None for result in results)
        interrupt.add_note(f"{finished} of {len(results)} fits had finished: see this exception's `results`.")
        raise

    failed = [index for index, result in enumerate(results) if isinstance(result, Exception)]
    if failed and errors == "raise":
        raise _error_for_failures(failed, results) from results[failed[0]]
    if unconverged := [index for index, result in enumerate(results) if not getattr(result, "converged", True)]:
        message = f"{len(unconverged)} of {len(results)} fits did not converge, among them those at {unconverged[:10]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if warned := [index for index, each in enumerate(results) if not isinstance(each, Exception) and warnings_of(each)]:
        inputs.warn(
            f"{len(warned)} of {len(results)} fits have a warning in their summary, among them those at "
            f"{warned[:10]}. The first: {warnings_of(results[warned[0]])[0]}"
        )
    return results


def _fit_one(index: int, model: Any, options: FitOptions) -> tuple[int, Any]:
    """Fit one model in a worker. Return its ``index``, with either the result's state or the exception."""
    if not isinstance(model, SplineModel):
        return index, TypeError(f"expected an unfitted statsmodels-nnspline model, not a {type(model).__name__}")
    try:
        return index, model._fit(options)[0].to_state()  # A state holds none of the fit's working arrays.
    except Exception as error:
        return index, error


def _parallel(n_jobs: int | None) -> joblib.Parallel:
    workers = {} if n_jobs is None else {"n_jobs": n_jobs}
    try:
        return joblib.Parallel(return_as="generator_unordered", **workers)
    except ValueError:  # This backend cannot yield results as they finish, so it returns them all at the end.
        return joblib.Parallel(**workers)


def _error_for_failures(failed: list[int], results: list[Any]) -> Exception:
    """Return an error that names the first of the ``failed`` indices, and carries all the ``results``.

    It has the type of the first failure if that is a built-in exception, and is otherwise a ``RuntimeError``.
    """
    first = results[failed[0]]
    kind = type(first) if type(first).__module__ == "builtins" else RuntimeError
    error: Any = kind(
        f"the model at index {failed[0]} failed ({len(failed)} of {len(results)} did): {first}. "
        "Pass errors='return' to get the other results"
    )
    error.results = results
    return error


def _is_interactive() -> bool:
    """Whether this process runs in a notebook, or writes its errors to a terminal."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
