"""Compare the public surfaces of two source trees, and check the changelog."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import griffe

KINDS = {
    "POSITIONAL_ONLY": griffe.ParameterKind.positional_only,
    "POSITIONAL_OR_KEYWORD": griffe.ParameterKind.positional_or_keyword,
    "VAR_POSITIONAL": griffe.ParameterKind.var_positional,
    "KEYWORD_ONLY": griffe.ParameterKind.keyword_only,
    "VAR_KEYWORD": griffe.ParameterKind.var_keyword,
}


class Break(NamedTuple):
    path: str
    kind: str
    parameter: str = ""

    @property
    def name(self):
        """What a changelog calls it: the parameter, the flag, or the path's last part."""
        return self.parameter or _last_name(self.path)

    def __str__(self):
        return ": ".join(filter(None, self))


def entry_point(tree):
    project = tomllib.loads((tree / "pyproject.toml").read_text("utf-8"))["project"]
    return project["scripts"]["vral"]


def surface(tree, *modules):
    """Read in a process of its own, as the two trees share their module names."""
    script = Path(__file__).with_name("surface.py")
    printed = subprocess.check_output(
        [sys.executable, "-B", script, entry_point(tree), *modules],
        env=os.environ | {"PYTHONPATH": str(tree)},
    )
    return json.loads(printed)


def breaks(old, new):
    """What is removed takes its members along, and counts once."""
    modules = _module(old["paths"]), _module(new["paths"])
    gone = old["paths"].keys() - new["paths"].keys()
    within = tuple(path + mark for path in gone for mark in ". '")
    found = map(_as_break, griffe.find_breaking_changes(*modules))
    return sorted(entry for entry in found if not entry.path.startswith(within))


def documented_names(tree, its_surface):
    pages = [tree / "README.md", *tree.glob("docs/*.md"), *tree.glob("notebooks/*.ipynb")]
    texts = [page.read_text("utf-8") for page in pages if page.name != "architecture.md"]
    return _words(" ".join(texts + its_surface["reference"]))


def announced_names(changelog, released_version):
    """The backticked names in the Upgrading tables of the releases since that version."""
    since = changelog[: changelog.index(f"\n## {released_version}\n")]
    sections = re.findall(r"^### Upgrading$(.*?)(?=^#|\Z)", since, re.DOTALL | re.M)
    rows = re.findall(r"^\|.*", "\n".join(sections), re.M)
    return _words(" ".join(re.findall(r"`([^`\n]+)`", "\n".join(rows))))


def unannounced(found, documented, announced):
    """The API page shows signatures, so a parameter is documented if its owner is."""

    def is_documented(entry):
        is_flag = entry.name.startswith("-")
        name = entry.name if is_flag else _last_name(entry.path)
        return name in documented or name == "__call__"

    return [
        entry for entry in found if is_documented(entry) and entry.name not in announced
    ]


def _words(text):
    return {*re.findall(r"\w+", text), *re.findall(r"(?<![\w-])--?\w[\w-]*", text)}


def _last_name(path):
    first, *rest = path.split()
    if first == "command":
        return rest[:2][-1]
    return first.removesuffix("'s").rpartition(".")[2]


def _as_break(breakage):
    values = breakage.old_value, breakage.new_value
    names = [value.name for value in values if isinstance(value, griffe.Parameter)]
    return Break(breakage.obj.name, breakage.kind.value, *names[:1])


def _module(entries):
    module = griffe.Module("public")
    for path, listed in entries.items():
        if listed is None:
            member = griffe.Attribute(path, parent=module)
        else:
            given = [griffe.Parameter(n, kind=KINDS[k], default=d) for n, k, d in listed]
            parameters = griffe.Parameters(*given)
            member = griffe.Function(path, parameters=parameters, parent=module)
        member.public = True
        module.members[path] = member
    return module
