"""Keeps the hand-written documentation true.

examples.py snippets PAGE OUT.cc   writes a page's C++ blocks as one program, for the build to compile
examples.py links                  checks links and anchors, and that the contents list every page
examples.py commands SNN [PAGE...] runs the commands in the `sh` blocks
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from reference import ROOT, anchor

CONTENTS = ROOT / "docs/README.md"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SKIPPED = 77
# Training is cut short, but sees every class. Results that take minutes are measured by hand.
SHORT = ["train.epochs=1", "data.train_samples=64", "data.test_samples=8", "data.validation=0"]
NOT_RUN = re.compile(r"^\S+ (test|setup|bench|--cuda)\b|--device cuda")
INCLUDE = re.compile(r"^#include .*", re.MULTILINE)


def blocks(page: Path, language: str) -> Iterator[tuple[int, str]]:
    text = page.read_text("utf-8")
    for match in re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield text.count("\n", 0, match.start()) + 2, match[1]


def snippets(page: str, out: str) -> int:
    """Assembles the blocks as a reader would: the includes on top, and the rest in order in `main`.

    Nothing is added, so a block sees only what its page has included and declared. A block with a
    `main` of its own is a whole program, whose variables the others cannot see.
    """
    includes, programs, statements = [], [], []
    for line, code in blocks(Path(page), "cpp"):
        includes += INCLUDE.findall(code)
        code = f'#line {line} "{page}"\n' + INCLUDE.sub("", code)
        if re.search(r"^int main\b", code, re.MULTILINE):
            programs.append(code)
        else:
            statements.append(code)
    if statements:
        programs += ["void other_blocks() {" if programs else "int main() {", *statements, "}"]
    text, file = "\n".join([*includes, *programs, ""]), Path(out)
    if not file.exists() or file.read_text("utf-8") != text:
        file.write_text(text, "utf-8")
    return 0


def without_blocks(page: Path) -> str:
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


@cache
def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", without_blocks(page), re.MULTILINE)
    counts = Counter(anchor(re.sub(r"\]\(.*?\)", "", heading)) for heading in headings)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def targets(page: Path) -> Iterator[tuple[str, Path, str]]:
    """Each link within the repository: as it is written, its file, and its anchor."""
    prose = re.sub(r"\n {4}.*|`[^`]*`", "", without_blocks(page))
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, fragment = target.partition("#")
        yield target, (page.parent / name).resolve() if name else page, fragment


def link_problems() -> Iterator[str]:
    for page in [*PAGES, *sorted(ROOT.glob("tests/**/README.md"))]:
        for target, file, fragment in targets(page):
            if not file.exists():
                yield f"{page.relative_to(ROOT)}: no such file: {target}"
            elif fragment and file.suffix == ".md" and fragment not in anchors(file):
                yield f"{page.relative_to(ROOT)}: no such heading: {target}"
    listed = {file for _, file, _ in targets(CONTENTS)}
    for page in PAGES[1:]:
        if page != CONTENTS and page not in listed:
            yield f"docs/README.md does not list {page.relative_to(ROOT)}"


def report(failures: list[str]) -> int:
    print("\n".join(failures))
    return 1 if failures else 0


def links() -> int:
    return report(list(link_problems()))


def commands_of(page: Path) -> Iterator[str]:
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


def commands(program: str, *pages: str) -> int:
    """Each page's commands run in order, in a folder of their own."""
    data = Path(os.environ.get("SNN_DATA", "data")).resolve()
    if not data.exists():
        print("the documented commands need $SNN_DATA")
        return 1 if os.environ.get("CI") == "true" else SKIPPED
    environment = {
        **os.environ,
        "PATH": f"{Path(program).resolve().parent}:{os.environ['PATH']}",
        "SNN_DATA": str(data),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    failures = []
    for page in [Path(name) for name in pages] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            for target in (ROOT / "apps", ROOT / "tests"):
                Path(folder, target.name).symlink_to(target)
            Path(folder, "data").symlink_to(data)
            for line in commands_of(page):
                print(f"{page.name}: {line}", flush=True)
                done = subprocess.run(
                    line, shell=True, cwd=folder, env=environment, capture_output=True, check=False
                )
                if done.returncode != 0:
                    failures.append(f"{page.name}: {shlex.quote(line)}: {done.stderr.decode()}")
    return report(failures)


if __name__ == "__main__":
    action, *arguments = sys.argv[1:]
    if action == "snippets":
        sys.exit(snippets(*arguments))
    sys.exit(links() if action == "links" else commands(*arguments))
