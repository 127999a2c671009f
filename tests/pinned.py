"""Checks what was written against the first release, and must keep working.

pinned.py files          tests/release and the stored checkpoints are as pinned.sha256 lists them
pinned.py commands BIN   the lines of release/commands.json work with the programs in BIN
"""

import hashlib
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

TESTS = pathlib.Path(__file__).resolve().parent
SKIPPED = 77


def edited_files():
    pinned = dict(line.split()[::-1] for line in (TESTS / "pinned.sha256").read_text().splitlines())
    for name, digest in pinned.items():
        if not (TESTS / name).is_file():
            yield f"{name} is pinned, but missing"
        elif hashlib.sha256((TESTS / name).read_bytes()).hexdigest() != digest:
            yield f"{name} is pinned, but was edited; restore it, and change the library instead"
    for file in (TESTS / "release").rglob("*"):
        if file.is_file() and str(file.relative_to(TESTS)) not in pinned:
            yield f"{file.relative_to(TESTS)} was not part of the release; put it elsewhere"


def differences(expected, actual, path):
    """`actual` may have more keys. It may also have longer lists."""
    kinds = {"<number>": (int, float), "<string>": str, "<bool>": bool}
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key, value in expected.items():
            if key in actual:
                yield from differences(value, actual[key], f"{path}.{key}")
            else:
                yield f"{path} lacks the key {key}"
    elif isinstance(expected, list) and isinstance(actual, list) and len(actual) >= len(expected):
        for index, value in enumerate(expected):
            yield from differences(value, actual[index], f"{path}.{index}")
    elif not (
        isinstance(actual, kinds[expected]) if str(expected) in kinds else actual == expected
    ):
        yield f"{path} is {actual!r}, not {expected!r}"


def problems_of(command, folder, environment):
    done = subprocess.run(
        command["run"],
        shell=True,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode != command.get("status", 0):
        yield f"exit status {done.returncode}: {done.stderr}"
        return
    if "json" in command:
        yield from differences(command["json"], json.loads(done.stdout), "the output")
    if not re.search(command.get("prints", ""), done.stdout):
        yield f"does not print {command['prints']!r}, but {done.stdout!r}"
    for name in command.get("files", []):
        if not pathlib.Path(folder, name).exists():
            yield f"does not write {name}"


def commands(programs):
    data = pathlib.Path(os.environ.get("SNN_DATA", "data")).resolve()
    if not data.exists():
        print("the pinned commands need $SNN_DATA")
        return 1 if os.environ.get("CI") == "true" else SKIPPED
    environment = {**os.environ, "PATH": f"{programs}:{os.environ['PATH']}", "SNN_DATA": str(data)}
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "data").symlink_to(data)
        shutil.copytree(TESTS / "release/configs", pathlib.Path(folder, "configs"))
        for command in json.loads((TESTS / "release/commands.json").read_text()):
            print(command["run"], flush=True)
            failures += [
                f"{command['run']}: {problem}"
                for problem in problems_of(command, folder, environment)
            ]
    return report(failures)


def report(failures):
    print("\n".join(failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(commands(sys.argv[2]) if sys.argv[1] == "commands" else report(list(edited_files())))
