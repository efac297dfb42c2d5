"""Run the code of the manual's pages, and rewrite its output and pictures: python docs/build_examples.py [PAGE ...]

A page's Python blocks run in order, and share their names. A text block directly after one holds what it prints. A
picture in `pictures/` directly after that, or after the code itself, is the last figure that it drew.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?:docs/)?pictures/(?P<file>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)


def build(page, folder):
    """Return the page's text with fresh output, and save its pictures in `folder`."""
    namespace = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["file"]:
            plt.gcf().savefig(folder / example["file"], dpi=90)
        plt.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        output = "" if example["output"] is None else f"\n```text\n{lines}```\n"
        return f"```python\n{example['code']}```\n{output}{example['picture'] or ''}"

    return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # Some examples save files.
            page.write_text(build(page, DOCS / "pictures"), encoding="utf-8")
