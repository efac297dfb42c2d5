"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import statsmodels_nnspline as package
from statsmodels_nnspline._base.model import SplineModel
from statsmodels_nnspline._base.prediction import Prediction
from statsmodels_nnspline._base.results import KKT, SplineResults
from statsmodels_nnspline.sklearn import NonnegSplineDensityEstimator, NonnegSplineRegressor

PAGE = Path(__file__).with_name("api.md")


def markdown(docstring):
    """From numpydoc: sections become bold lines, entries a list, and examples a code block."""
    summary, *rest = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(docstring).replace("``", "`"), flags=re.MULTILINE)
    parts = [summary.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
            continue
        entries = [entry.partition("\n") for entry in re.split(r"\n(?=\S)", body.strip())]
        items = [f"- `{head}`" + f": {' '.join(text.split())}" * bool(text) for head, _, text in entries]
        parts.append("\n".join([f"**{title}**\n", *items]))
    return "\n\n".join(parts)


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def members(cls):
    for name, member in vars(cls).items():
        if not name.startswith("_") and (isinstance(member, property | cached_property) or inspect.isroutine(member)):
            call = "" if isinstance(member, property | cached_property) else signature(getattr(cls, name))
            # scikit-learn adds methods of its own to each estimator, such as set_fit_request.
            if member.__doc__ and not type(member).__module__.startswith("sklearn."):
                yield f"### `{name}{call}`\n\n{markdown(member.__doc__)}"


def render():
    parts = ["# API reference\n\nBuilt from the docstrings by `python docs/build_api.py`. Nothing else is public."]
    for model in package.NonnegSpline, package.NonnegSplineDensity, package.NonnegSplineSpectrum:
        parts += [
            f"## {model.__name__}\n\n`{model.__name__}{signature(model)}`\n\n{markdown(model.__doc__)}",
            *members(model),
        ]
    parts += ["## Every model", *members(SplineModel)]
    results = package.NonnegSplineResults, package.NonnegSplineDensityResults, package.NonnegSplineSpectrumResults
    for title, cls in ("Every result", SplineResults), *((cls.__name__, cls) for cls in (*results, Prediction, KKT)):
        parts += [f"## {title}\n\n{markdown(cls.__doc__)}", *members(cls)]
    for function in package.fit_many, package.from_state:
        parts.append(
            f"## {function.__name__}\n\n`{function.__name__}{signature(function)}`\n\n{markdown(function.__doc__)}"
        )
    for cls in NonnegSplineRegressor, NonnegSplineDensityEstimator:
        call = f"{cls.__module__}.{cls.__name__}{signature(cls)}"
        parts += [f"## {cls.__name__}\n\n`{call}`\n\n{markdown(cls.__doc__)}", *members(cls)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
