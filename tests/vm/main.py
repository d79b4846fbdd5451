"""Runs the cases, as root in the guest. Each argument is CASE or CASE::TEST.

A case is a file in cases/, and its tests are its functions named test_*. A test starts with the
package installed, its config as shipped, and the units stopped. The helpers in guest/ undo what
they did when it ends, and `defer` does that for anything else.
"""

import importlib
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from guest import commands

Test = Callable[[], None]


def find_tests(wanted: str) -> Iterator[tuple[str, Test]]:
    case, _, part = wanted.partition("::")
    for name, test in vars(importlib.import_module(f"cases.{case}")).items():
        if name.startswith("test_") and part in name:
            yield f"{case}::{name.removeprefix('test_')}", test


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
