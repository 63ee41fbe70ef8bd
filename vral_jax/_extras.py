"""Libraries that only an extra brings."""

import importlib.util


def require_extra(module: str, extra: str, user: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{user} needs {module}, which comes with the {extra!r} extra. "
            f'In a clone of vral-jax, run: pip install ".[{extra}]"',
            name=module,
        )
