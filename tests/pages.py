"""Reading the manual's pages, and running their code."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.M))


def run(page):
    names = {"__name__": page.stem}
    exec(compile(code(page), str(page), "exec"), names)
    return names
