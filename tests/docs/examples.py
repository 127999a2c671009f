"""Keeps the documentation true.

examples.py snippets OUT.cpp     writes every C++ block into one file, for the build to compile
examples.py commands SNN         runs the commands in the `sh` blocks, and checks the links
"""

import os
import pathlib
import re
import shlex
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SKIPPED = 77
# Training is cut short, but sees every class. Results that take minutes are measured by hand.
SHORT = ["train.epochs=1", "data.train_samples=64", "data.test_samples=8", "data.validation=0"]
NOT_RUN = re.compile(r"^\S+ (test|setup|bench|--cuda)\b|--device cuda")


def blocks(page, language):
    text = page.read_text()
    for match in re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield text.count("\n", 0, match.start()) + 2, match[1]


def snippets(out):
    includes, parts = {'#include "docs/context.h"'}, []
    for page in PAGES:
        for line, code in blocks(page, "cpp"):
            includes.update(re.findall(r"^#include <.*>", code, re.MULTILINE))
            code = f'#line {line} "{page}"\n' + re.sub(r"^#.*", "", code, flags=re.MULTILINE)
            if not re.search(r"^(int main|template|SNN_REGISTER|TORCH_MODULE)", code, re.MULTILINE):
                code = f"void snippet() {{\n{code}}}\n"
            code = code.replace("int main", "auto main")  # in a namespace it has no implicit return
            parts.append(f"namespace docs::block{len(parts)} {{\n{code}}}\n")
    pathlib.Path(out).write_text("\n".join([*sorted(includes), *parts]))
    return 0


def commands_of(page):
    for _, code in blocks(page, "sh"):
        for line in code.replace("\\\n", " ").splitlines():
            line = re.sub(r"\s+#.*", "", line)
            if not line.startswith(("./run", "snn ", "mpirun ")) or NOT_RUN.search(line):
                continue
            line = "snn train fashion_mlp" if line == "./run" else line.replace("./run ", "snn ")
            if re.search(r"snn (train|finetune) (?!--help)", line):
                line += "".join(f" --set {setting}" for setting in SHORT)
            # Open MPI leaks; see tests/mpirun.h.
            yield line.replace("mpirun ", "mpirun -x LSAN_OPTIONS=detect_leaks=0 ")


def broken_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        if not (page.parent / target).exists():
            yield f"{page.name}: no such file: {target}"


def commands(program):
    failures = [problem for page in PAGES for problem in broken_links(page)]
    data = pathlib.Path(os.environ.get("SNN_DATA", "data")).resolve()
    if not data.exists():
        print("\n".join([*failures, "the documented commands need $SNN_DATA"]))
        return 1 if failures or os.environ.get("CI") == "true" else SKIPPED
    environment = {
        **os.environ,
        "PATH": f"{pathlib.Path(program).parent}:{os.environ['PATH']}",
        "SNN_DATA": str(data),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            for name, target in {
                "data": data,
                "apps": ROOT / "apps",
                "tests": ROOT / "tests",
            }.items():
                pathlib.Path(folder, name).symlink_to(target)
            for line in commands_of(page):
                print(f"{page.name}: {line}", flush=True)
                done = subprocess.run(
                    line, shell=True, cwd=folder, env=environment, capture_output=True, check=False
                )
                if done.returncode != 0:
                    failures.append(f"{page.name}: {shlex.quote(line)}: {done.stderr.decode()}")
    print("\n".join(failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit({"snippets": snippets, "commands": commands}[sys.argv[1]](sys.argv[2]))
