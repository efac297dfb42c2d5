"""Run the code of docs/gallery.md, and rewrite its output and pictures: python docs/build_gallery.py"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).with_name("gallery.md")
TASK = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?(```\n\n!\[.*?\]\((.*?)\))", re.DOTALL)


def build(folder):
    """The page with fresh output. The pictures go into `folder`."""
    namespace = {}

    def run(task):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(task[2], namespace)
        plt.gcf().savefig(folder / task[4], dpi=90)
        plt.close("all")
        return task[1] + output.getvalue() + task[3]

    return TASK.sub(run, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    PAGE.write_text(build(PAGE.parent), encoding="utf-8")
