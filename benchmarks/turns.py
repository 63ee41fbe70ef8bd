"""The turns of run-time loops in each solve: `python -m benchmarks.turns`.

On a GPU each turn waits for the host, so their number is what a CPU can say of the time
there. Chunks have the lengths that they would have on an accelerator.
"""

import argparse

import jax

from .loops import count_turns
from .speed.worker import RACES


def turns_of(name: str) -> int:
    return count_turns(lambda: RACES[name]().methods()["VR-AL"][0]())[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="; ".join(RACES))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names or RACES:
        print(f"{name:20}{turns_of(name):9,}", flush=True)


if __name__ == "__main__":
    main()
