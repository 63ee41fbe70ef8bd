"""Compare the public surfaces of two source trees, with griffe."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import griffe

KINDS = {
    "POSITIONAL_ONLY": griffe.ParameterKind.positional_only,
    "POSITIONAL_OR_KEYWORD": griffe.ParameterKind.positional_or_keyword,
    "VAR_POSITIONAL": griffe.ParameterKind.var_positional,
    "KEYWORD_ONLY": griffe.ParameterKind.keyword_only,
    "VAR_KEYWORD": griffe.ParameterKind.var_keyword,
}


def surface(tree, *modules):
    """Read in a process of its own, as the two trees share their module names."""
    project = tomllib.loads((tree / "pyproject.toml").read_text())["project"]
    script = Path(__file__).with_name("surface.py")
    printed = subprocess.check_output(
        [sys.executable, "-B", script, project["scripts"]["vral"], *modules],
        env=os.environ | {"PYTHONPATH": str(tree)},
    )
    return json.loads(printed)


def breaks(old, new):
    return sorted(map(_told, griffe.find_breaking_changes(_module(old), _module(new))))


def _told(breakage):
    values = breakage.old_value, breakage.new_value
    names = {value.name for value in values if isinstance(value, griffe.Parameter)}
    return ": ".join([breakage.obj.name, breakage.kind.value, *names])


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
