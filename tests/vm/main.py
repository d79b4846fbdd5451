"""Runs the cases, as root in the guest. Each argument is CASE or CASE::TEST.

A case is a file in cases/, and its tests are its functions named test_*. One that takes `engine`
runs once for each. A test starts with the package installed, its config as shipped, and the units
stopped. The helpers in guest/ undo what they did when it ends, and `defer` does that for the rest.
"""

import importlib
import inspect
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from guest import commands

Test = Callable[[], None]

ENGINES = ["kernel", "user"]


def find_tests(wanted: str) -> Iterator[tuple[str, Test]]:
    case, _, part = wanted.partition("::")
    for name, test in vars(importlib.import_module(f"cases.{case}")).items():
        if not name.startswith("test_"):
            continue
        title = name.removeprefix("test_")
        variants = {title: test}
        if "engine" in inspect.signature(test).parameters:
            variants = {f"{title}::{engine}": partial(test, engine) for engine in ENGINES}
        for title, variant in variants.items():
            if part in title:
                yield f"{case}::{title}", variant


def passes(name: str, test: Test) -> bool:
    started = time.time()
    try:
        with commands.cleanup:
            test()
    except Exception:  # noqa: BLE001 - whatever a test raises, the others still run.
        traceback.print_exc()
        journal = commands.run(f"journalctl --since @{started:.0f} --lines 60 --output cat")
        print(f"The journal ends:\n{journal}\nFAILED {name}")
        return False
    print(f"ok     {name} ({time.time() - started:.0f} s)")
    return True


def main() -> None:
    everything = sorted(path.stem for path in Path(__file__).with_name("cases").glob("*.py"))
    tests: list[tuple[str, Test]] = []
    for wanted in sys.argv[1:] or everything:
        found = list(find_tests(wanted))
        if not found:
            sys.exit(f"no test matches {wanted}")
        tests += found

    failed = [name for name, test in tests if not passes(name, test)]
    kernel = commands.run("uname --kernel-release").strip()
    print(f"Linux {kernel}: {len(tests) - len(failed)} passed, {len(failed)} failed", *failed)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
