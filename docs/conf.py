"""Sphinx's settings for the manual, which `make docs` builds into build/docs.

The source directory is the root of the repository, and the README is the front page. The pages are plain Markdown for a
git host, so whatever only the site needs, such as its navigation, is added here as they are read.
"""

import inspect
import re
import shutil
from pathlib import Path

import statsmodels_nnspline as package
from statsmodels_nnspline._base.prediction import Prediction
from statsmodels_nnspline._base.results import SplineResults
from statsmodels_nnspline._optimization.certificate import KKT

# The groups are those of the README's table. A page that is in none of them fails the build.
NAVIGATION = {
    "Guides": ["docs/density", "docs/spectrum", "docs/smoothing"],
    "For every model": ["docs/uncertainty", "docs/checking", "docs/many", "docs/saving", "docs/sklearn", "docs/api"],
    "How it works": ["docs/method", "docs/density-method", "docs/spectrum-method", "docs/smoothing-method"],
    "Measurements": [
        "docs/density-accuracy",
        "docs/spectrum-accuracy",
        "docs/smoothing-accuracy",
        "docs/reliability",
        "docs/performance",
        "docs/mechanisms",
        "docs/paper",
    ],
    "Working on it": ["CONTRIBUTING", "docs/architecture"],
}
# These are the pages in docs/reference, with their titles in the sidebar, which is too narrow for the classes' names.
REFERENCE = {
    "density": "Density model",
    "density-results": "Density results",
    "spectrum": "Spectrum model",
    "spectrum-results": "Spectrum results",
    "curve": "Curve model",
    "curve-results": "Curve results",
    "prediction": "Prediction and KKT",
    "functions": "Functions",
    "sklearn": "scikit-learn estimators",
}

project = "statsmodels-nnspline"
release = package.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]
exclude_patterns = [".*", "build"]  # This only saves searching them.
myst_heading_anchors = 6
smartquotes = False  # Curly quotes would spoil the strings among the types, such as {"raise", "drop"}.

default_role = "py:obj"  # A name between single backticks in a docstring links to its entry, if it has one.
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # The docstrings give the types in words, whereas the annotations use private aliases.
autodoc_member_order = "groupwise"
# Members are inherited from our own base classes, but not from those of other libraries that are named here.
autodoc_default_options = {"members": True, "inherited-members": "Model, Results, BaseEstimator, RegressorMixin, tuple"}
numpydoc_show_class_members = False

html_theme = "furo"
html_title = project
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_domain_indices = False

# Users receive these two classes and never import them. This lets the reference name them without a private module.
package.Prediction, package.KKT = Prediction, KKT


def toctree(pages, caption=""):
    return "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}" * bool(caption), "", *pages, "```\n"])


def extend_page(app, name, source):
    """Add the navigation to the README. Add the full reference to the API page, and link that page's names to it."""
    if name == root_doc:
        source[0] += "".join(toctree(pages, caption) for caption, pages in NAVIGATION.items())
    elif name == "docs/api":
        source[0] = linked(source[0]) + toctree(f"{title} <reference/{page}>" for page, title in REFERENCE.items())


def linked(page):
    """Link the names in the first column of each table to the reference.

    A member is looked up in the first class that the text of its section names.
    """
    lines, owner = [], ""
    for line in page.splitlines():
        if line.startswith("| `"):
            names, rest = line[1:].split("|", 1)
            line = "|" + re.sub(r"`(\w+)`", rf"{{py:obj}}`\1 <{owner}\1>`", names) + "|" + rest
        elif line.startswith("#"):
            owner = ""
        elif not owner and (named := re.search(r"`([A-Z]\w+)`", line)):
            owner = f"{named[1]}."
        lines.append(line)
    return "\n".join(lines) + "\n"


def find_in_package(app, env, node, text):
    """Resolve a public name that was given without its module. An attribute has no entry, and leads to its class."""
    if node.get("refdomain") != "py":
        return None
    name, domain = node["reftarget"], env.get_domain("py")
    for target in name, f"sklearn.{name}", name.rpartition(".")[0]:
        path = f"{package.__name__}.{target}"
        if link := domain.resolve_xref(env, node["refdoc"], app.builder, "obj", path, node, text):
            return link
    return None


def add_shared_attributes(app, what, name, obj, options, lines):
    """Give each class of results the Attributes section of their private base class."""
    if what == "class" and issubclass(obj, SplineResults):
        shared = inspect.getdoc(SplineResults).splitlines()
        lines += ["", *shared[shared.index("Attributes") :], ""]


def hide_private_constructor(app, what, name, obj, options, signature, returns):
    """Show no arguments for a class that only the package constructs."""
    if what == "class" and issubclass(obj, SplineResults | Prediction | KKT):
        return "", None
    return None


def write_index(app, error):
    """Copy the front page to index.html, where a web server looks for it."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", extend_page)
    app.connect("missing-reference", find_in_package)
    # These two must run before numpydoc's own handlers, which have the default priority of 500.
    app.connect("autodoc-process-docstring", add_shared_attributes, priority=400)
    app.connect("autodoc-process-signature", hide_private_constructor, priority=400)
    app.connect("build-finished", write_index)
