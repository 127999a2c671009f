"""Generates docs/reference/ from the registries, the command's help, the configs and the headers.

reference.py write SNN     rewrites the pages; SNN is the command, such as build/bin/snn
reference.py check SNN     fails if a page is out of date, or lacks a type, class or config
"""

import difflib
import json
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "docs/reference"
REGENERATE = "python3 tests/docs/reference.py write build/bin/snn"
NOTICE = f"<!-- Generated; do not edit. To regenerate: {REGENERATE} -->"

Options = dict[str, dict[str, Any]]
Catalog = dict[str, dict[str, dict[str, Any]]]


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


# Markdown


def escaped(text: str) -> str:
    """Keeps Markdown from reading plain text as markup. Spans of code stay as they are."""
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = [re.sub(r"\*|<(?=\w)|(?<=\])\(", r"\\\g<0>", piece) for piece in pieces[::2]]
    return "".join(pieces)


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    """Columns that are empty throughout are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    cells = ((cell.replace("|", "\\|") for cell in row) for row in zip(*columns, strict=True))
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]]) if lines else ""


def anchor(heading: str) -> str:
    """The fragment that GitHub gives the first heading with this text."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def link(heading: str, page: str = "") -> str:
    return f"[{heading}]({page}#{anchor(heading)})"


def sentence(text: str) -> str:
    return (
        escaped(text[0].upper() + text[1:] if re.match(r"[a-z]+\b(?![(.])", text) else text) + "."
    )


def page(title: str, parts: Iterable[str]) -> str:
    return "\n\n".join([NOTICE, f"# {title}", *filter(None, parts)]) + "\n"


# The command


def help_sections(snn: str, words: list[str]) -> Iterator[tuple[str, dict[str, list[str]]]]:
    """The help of a command and of all below it, each as the lines under its titles."""
    summary, usage, *lines = output_of(snn, *words, "--help").splitlines()
    sections = {"Summary": [summary], "Usage": [usage.removeprefix("Usage: ")]}
    title = ""
    for line in filter(str.strip, lines):
        if not line.startswith(" "):
            title = line.rstrip(":")
        elif line.startswith("    ") and sections.get(title):
            sections[title][-1] += line
        elif not line.lstrip().startswith("-h,"):
            sections.setdefault(title, []).append(line.strip())
    yield " ".join(["snn", *words]), sections
    for line in sections.get("Subcommands", []):
        yield from help_sections(snn, [*words, line.split()[0]])


def flag_table(lines: list[str]) -> str:
    rows = (re.split(r"\s{2,}|$", line, maxsplit=1) for line in lines)
    cells = [[f"`{flag.removesuffix(' REQUIRED')}`", escaped(meaning)] for flag, meaning in rows]
    return table(["Argument", "Meaning"], cells)


def command_page(snn: str) -> str:
    (_, top), *commands = help_sections(snn, [])
    common = commands[0][1]["Common options"]
    parts = [
        "The help of every command. [Training](../training.md#read-the-results) explains the output.",
        table(["Command", "Does"], ([link(f"`{n}`"), s["Summary"][0]] for n, s in commands)),
        flag_table(top["Options"]),
        "## Common options",
        flag_table(common),
    ]
    for name, sections in commands:
        other = ("Summary", "Usage", "Subcommands", "Examples")
        flags = [line for title, lines in sections.items() if title not in other for line in lines]
        examples = "\n".join(sections.get("Examples", []))
        parts += [
            f"## `{name}`",
            f"{sections['Summary'][0]}: `{sections['Usage'][0]}`",
            flag_table([line for line in flags if line not in common]),
            examples and f"```text\n{examples}\n```",
        ]
    return page("The command", parts)


# The shipped configs

CONFIGS = ROOT / "apps/configs"


def config_link(file: Path) -> str:
    name = file.relative_to(CONFIGS).with_suffix("").as_posix()
    return f"[`{name}`](../../{file.relative_to(ROOT).as_posix()})"


def config_row(file: Path) -> tuple[str, list[str]]:
    """The command that takes a config, and its row. Its opening comment says what it is."""
    text = file.read_text("utf-8")
    opening = re.match(r"(#.*\n)+", text)
    if not opening:
        raise SystemExit(f"{file} must begin with a comment that says what it is")
    sentences = re.split(r"(?<=\.) ", " ".join(line[2:] for line in opening[0].splitlines()))
    parts = dict(re.findall(r"^(\w+):(.*\n(?: .*\n)*)", text, re.MULTILINE))
    cells = [
        re.findall(r"^  name: (\w+)", parts.get("data", ""), re.MULTILINE),
        re.findall(r"\btype: (\w+)", parts.get("rules", "")),
    ]
    command = "finetune" if "finetune" in parts else "train" if "data" in parts else "simulate"
    return command, [
        config_link(file),
        *(", ".join(f"`{name}`" for name in cell) for cell in cells),
        escaped(" ".join(part for part in sentences if "docs/" not in part)),
    ]


def configs_page() -> str:
    introduction = (
        "Their bare names work from any folder, as in `snn train mnist_mlp`. The data is a "
        "[folder under the data root](../data.md#published-data-sets), and "
        "[Results](../results.md) has what they reach. In a network's shape, 32C3 is a 3 × 3 "
        "convolution with 32 channels, and MP2 and AP2 are max and average pooling."
    )
    rows = [config_row(file) for file in sorted(CONFIGS.glob("*.yaml"))]
    parts = [introduction]
    for command in ("train", "finetune", "simulate"):
        chosen = (row for taker, row in rows if taker == command)
        parts += [f"## `snn {command}`", table(["Config", "Data", "Rule", "What it is"], chosen)]
    earlier = (
        "When a config changes, its old version moves to a numbered folder. `--resume` picks the "
        "version that the run was begun with, so you never name these yourself."
    )
    old = (config_row(file)[1] for file in sorted(CONFIGS.glob("earlier/*/*.yaml")))
    parts += ["## Earlier versions", earlier, table(["Config", "Data", "Rule", "What it was"], old)]
    return page("Shipped configs", parts)


# The registries

KINDS = {"datasets": "Data sets", "config": "Parts of a config"}
# Options that many types have are printed once: those on which the named types agree.
SHARED = {
    "modules": {
        "Options of firing neurons": ["LIF", "AdEx", "Izhikevich"],
        "Options of leaky neurons": ["LIF", "CubaLIF", "AdaptiveLIF"],
        "Options of connections": ["Linear", "Conv2d", "Sparse"],
    },
    "rules": {"Options of local rules": ["STDP", "Hebb", "MSTDP"]},
    "datasets": {
        "Options for labels and splits": ["Table", "Arrays", "ImageFolder"],
        "Options for tables": ["Table", "Series"],
        "Options for event files": ["EventFolder", "DVSGesture"],
    },
}


def number(value: float) -> str:
    return f"{value:.10g}"


def default_of(option: dict[str, Any]) -> str:
    if "default" not in option:
        return "required"
    value = option["default"]
    if value in (None, "", [], {}):
        return ""
    if isinstance(value, str):
        return f"`{value}`"
    return f"`{number(value) if isinstance(value, float) else json.dumps(value)}`"


def range_of(option: dict[str, Any]) -> str:
    choices = (c if c.isidentifier() else json.dumps(c) for c in option.get("choices", []))
    signs = {"above": ">", "minimum": "≥", "maximum": "≤"}
    bounds = [f"{sign} {number(option[key])}" for key, sign in signs.items() if key in option]
    return ", ".join([*(f"`{choice}`" for choice in choices), *bounds])


def option_table(options: Options) -> str:
    rows = [[f"`{n}`", default_of(o), range_of(o), escaped(o["help"])] for n, o in options.items()]
    return table(["Option", "Default", "Allowed", "Meaning"], rows)


def shared_options(kind: str, types: dict[str, dict[str, Any]]) -> dict[str, Options]:
    sets: dict[str, Options] = {}
    for title, names in SHARED.get(kind, {}).items():
        first, *others = (types[name]["options"] for name in names)
        sets[title] = {
            name: option
            for name, option in first.items()
            if all(other.get(name) == option for other in others)
            and not any(name in earlier for earlier in sets.values())
        }
    return sets


def type_headings(catalog: Catalog) -> dict[tuple[str, str], str]:
    """A name that an earlier kind has too, such as Flatten, is followed by its own kind."""
    headings: dict[tuple[str, str], str] = {}
    for kind, types in catalog.items():
        for name in types:
            taken = any(name.lower() == other.lower() for _, other in headings)
            headings[kind, name] = f"`{name}` ({kind})" if taken else f"`{name}`"
    return headings


def types_page(catalog: Catalog, classes: set[str]) -> str:
    headings = type_headings(catalog)
    holders = {
        name: [header]
        for header, file in headers().items()
        for name in re.findall(r"^TORCH_MODULE\((\w+)\)", file.read_text("utf-8"), re.MULTILINE)
    }
    titles = {kind: KINDS.get(kind, kind.capitalize()) for kind in catalog}
    introduction = (
        "These are all the types that a config can name, as `snn list` prints them. In C++, an "
        "option is a setter: `{type: LIF, decay: 0.5}` is `LIF(LIFOptions().decay(0.5))`. "
        "Where no default is shown, the option is unset or empty."
    )
    parts = [introduction, " · ".join(map(link, titles.values()))]
    for kind, types in catalog.items():
        index = ([link(headings[kind, n]), escaped(t["summary"])] for n, t in types.items())
        parts += [f"## {titles[kind]}", table(["Name", "What it is"], index)]
        shared = shared_options(kind, types)
        for title, options in shared.items():
            parts += [f"### {title}", option_table(options)]
        for name, entry in types.items():
            own, notes = dict(entry["options"]), [sentence(entry["summary"])]
            for title, options in shared.items():
                if options.keys() <= own.keys():
                    own = {n: option for n, option in own.items() if options.get(n) != option}
                    notes.append(f"It takes the {link(title.lower())}.")
            if kind not in ("datasets", "transforms", "config"):
                related = [n for n in (name, f"{name}Impl", f"{name}Options") if n in classes]
                places = [*related, *holders.get(name, [])]
                links = ", ".join(link(f"`{place}`", "api.md") for place in places)
                notes += [f"In C++: {links}."] if places else []
            parts += [f"### {headings[kind, name]}", " ".join(notes), option_table(own)]
    return page("Types and their options", parts)


# The headers. They are formatted by clang-format, so following their brackets is enough.

STRING = r'"(?:\\.|[^"\\])*"'
TOKEN = re.compile(
    rf"//[^\n]*|/\*.*?\*/|^#(?:\\\n|[^\n])*|{STRING}|(?<!\w)'(?:\\.|[^'\\])'|\w+|\n|[^\S\n]+|.",
    re.DOTALL | re.MULTILINE,
)
CLASS = re.compile(
    r"(?:template <.*?>\s+)?(?:requires.*?\s+)?(?:inline constexpr )?(class|struct) (\w+(?:::\w+)*)",
    re.DOTALL,
)
LABELS = ("public:", "protected:", "private:")


@dataclass
class Declaration:
    comment: list[str]
    text: str
    head: str  # the text before its braces
    body: str | None  # what is in them
    remark: str = ""  # a comment at the end of its line

    def class_name(self) -> str | None:
        match = CLASS.match(self.head)
        return match[2] if match and self.body is not None else None


def declarations(source: str) -> list[Declaration]:
    """Splits the inside of a file, namespace or class."""
    found: list[Declaration] = []
    comment: list[str] = []
    start, opened, closed, depth = -1, -1, -1, 0
    for match in TOKEN.finditer(source):
        token = match[0]
        if start < 0:
            if token.startswith("///<") and found:
                found[-1].remark += token[4:]
            elif token.startswith("///"):
                comment.append(token[4:])
            elif macro := re.match(r"#define (SNN_(?!\w+_H\b)\w+(\(.*?\))?)", token):
                if source.find(macro[0]) >= match.start():  # not its second branch of an #if
                    found.append(Declaration(comment, f"#define {macro[1]}", "#define", None))
                comment = []
            if token.isspace() or token.startswith(("//", "/*", "#")):
                continue
            start, opened, closed = match.start(), -1, -1
        if token == "{" and depth == 0 and opened < 0:
            opened = match.start()
        depth += (token in ("(", "{")) - (token in (")", "}"))
        if token == "}" and depth == 0 and closed < 0:
            closed = match.start()
        text = source[start : match.end()] if depth == 0 and token in (";", "}", ":") else ""
        goes_on = token == "}" and re.compile(r"\s*[;,{]| \w+;").match(source, match.end())
        if text in LABELS or (text and token != ":" and not goes_on):
            head = source[start:opened].rstrip() if opened >= 0 else text
            body = source[opened + 1 : closed] if opened >= 0 else None
            indent = source[source.rfind("\n", 0, start) + 1 : start]
            if indent.isspace():
                text, head = (part.replace(f"\n{indent}", "\n") for part in (text, head))
            found.append(Declaration(comment, text, head, body))
            comment, start = [], -1
    if start >= 0:
        raise SystemExit(f"cannot find the end of this declaration: {source[start:][:200]}")
    return found


def in_namespaces(source: str, scope: str = "") -> Iterator[tuple[str, Declaration]]:
    for item in declarations(source):
        if item.head.startswith("namespace") and item.body is not None:
            yield from in_namespaces(item.body, f"{scope}{item.head.split()[-1]}::")
        else:
            yield scope, item


def visible_members(item: Declaration) -> Iterator[Declaration]:
    """The public and protected members. A label comes before the first one that it applies to."""
    match = CLASS.match(item.head)
    access, shown = "private:" if match and match[1] == "class" else "public:", "public:"
    for member in declarations(item.body or ""):
        if member.text in LABELS:
            access = member.text
        elif access != "private:" and is_worth_showing(member):
            if access != shown:
                shown = access
                yield Declaration([], access, access, None)
            yield member


def is_worth_showing(item: Declaration) -> bool:
    plumbing = (
        r"(template <class T>\s+)?using (Option|Optional|Base) =|using [\w<>:]+::\w+;|friend "
        r"|(template <[^;]*>\s+)?(class|struct) \w+;|static_assert|HWY_\w+\(|namespace "
        r"|(virtual )?~|[^{]*\boverride\b"
    )
    return bool(item.comment) or not re.match(plumbing, item.text)


def signature(item: Declaration) -> str:
    """The declaration with its comments, and without a function's body or a class's secrets."""
    text = item.text
    if item.class_name():
        inside = "\n".join(textwrap.indent(signature(m), "  ") for m in visible_members(item))
        text = f"{item.head} {{\n{inside}\n}};" if inside else f"{item.head} {{}};"
    elif item.body is not None and not text.endswith(";"):
        text = re.split(r"(?<=\))\s+: ", item.head)[0] + ";"
    remark = f"  //{item.remark}" if item.remark else ""
    return "\n".join([*(f"// {line}".rstrip() for line in item.comment), text + remark])


def option_row(item: Declaration) -> list[str] | None:
    match = re.search(r"\b(Option|Optional)<(.*)>\s+\w+$", item.head, re.DOTALL)
    if not match or not item.body:
        return None
    strings = rf"(?:{STRING}\s*)+"
    fields = re.match(rf'\s*this,\s*"(\w+)",\s*(.*?),\s*({strings})(,|$)', item.body, re.DOTALL)
    if not fields:
        return None
    kind = re.sub(r"^std::optional<(.*)>$", r"\1", match[2])
    default = {"unset": "", "required": "required"}.get(
        fields[2], f"`{' '.join(fields[2].split())}`"
    )
    meaning = "".join(json.loads(piece) for piece in re.findall(STRING, fields[3]))
    return [f"`{fields[1]}`", f"`{kind}`", default, escaped(meaning)]


def prose(comment: list[str]) -> str:
    lines, fenced = [], False
    for line in comment:
        fenced ^= line.startswith("```")
        lines.append(line if fenced or line.startswith("    ") else escaped(line))
    return "\n".join(lines)


def listing(texts: Iterable[str]) -> str:
    """Declarations are fenced as `c++`, since the `cpp` blocks of the manual are compiled."""
    code = re.sub(r"(?<=;)\n(?= *// )", "\n\n", "\n".join(texts))
    return code and f"```c++\n{code}\n```"


def class_section(name: str, item: Declaration, hidden: dict[str, Declaration]) -> list[str]:
    members = list(visible_members(item))
    for base in re.findall(r"detail::(\w+)", item.head):  # users know only the derived class
        inherited = list(visible_members(hidden[base])) if base in hidden else []
        if inherited and any(member.text in LABELS for member in members):
            members.append(Declaration([], "public:", "", None))
        members += inherited
    rows = [row for row in map(option_row, members) if row]
    rest = [signature(member) for member in members if not option_row(member)]
    lines = [
        text.replace("p", " p", 1) if text in LABELS else textwrap.indent(text, "  ")
        for text in rest
    ]
    if rest and rest[0] not in LABELS and (match := CLASS.match(item.head)) and match[1] == "class":
        lines.insert(0, " public:")
    return [
        f"### `{name}`",
        prose(item.comment),
        listing([f"{item.head} {{", *lines, "};"] if lines else [f"{item.head} {{}};"]),
        table(["Option", "Type", "Default", "Meaning"], rows),
    ]


def headers() -> dict[str, Path]:
    layers = ["snn", "modules", "learning", "io"]
    folders = sorted(
        ROOT.glob("*/include"), key=lambda f: [*layers, f.parent.name].index(f.parent.name)
    )
    return {
        file.relative_to(folder).as_posix(): file
        for folder in folders
        for file in sorted(folder.glob("snn/**/*"))
        if file.suffix in (".h", ".cuh")
    }


def api_page() -> tuple[str, set[str]]:
    """The page, and the classes that have a heading in it."""
    files = headers()
    usual = files["snn/snn.h"].read_text(encoding="utf-8")
    index, parts, classes = [], [], set()
    for header, file in files.items():
        text = file.read_text(encoding="utf-8")
        found = list(in_namespaces(text))
        nested = re.findall(r"\bOption(?:al)?<detail::(\w+)>", text)  # users fill these in
        hidden = {item.class_name() or "": item for scope, item in found if "detail::" in scope}
        names, sections, free = [], [], dict[str, list[str]]()
        for scope, item in found:
            private = "detail::" in scope and item.class_name() not in nested
            if private or not (scope.startswith("snn::") or item.head == "#define"):
                continue
            if name := item.class_name():
                name = scope.removeprefix("snn::").replace("HWY_NAMESPACE::", "") + name
                if name not in names:  # or else it is a specialisation
                    names.append(name)
                    sections += class_section(name, item, hidden)
            elif is_worth_showing(item) and signature(item) not in free.get(scope, []):
                free.setdefault(scope, []).append(signature(item))
        if not (sections or free):
            continue
        classes.update(names)
        index.append([link(f"`{header}`"), ", ".join(link(f"`{name}`") for name in names)])
        source = f"[Source](../../{file.relative_to(ROOT).as_posix()})."
        parts += [
            f"## `{header}`",
            source + ("" if header in usual else " Not listed in `snn/snn.h`."),
        ]
        for scope, texts in free.items():
            inner = scope not in ("", "snn::")
            parts += [f"In `{scope[:-2]}`:" if inner else "", listing(texts)]
        parts += sections
    introduction = (
        "These are the public and protected declarations of every header, in the namespace `snn`. "
        "Overrides without a comment of their own are left out. As in LibTorch, "
        "`TORCH_MODULE(LIF)` declares `LIF` as a shared pointer to a `LIFImpl`. "
        "`snn/snn.h` includes the core of the library, and `snn/all.h` adds the opt-in models, "
        "rules and tools."
    )
    return page(
        "The C++ interface", [introduction, table(["Header", "Classes"], index), *parts]
    ), classes


# The checks


def missing_names(catalog: Catalog, pages: dict[str, str]) -> Iterator[str]:
    """Finds the names without the parsers above, so that a fault of theirs cannot hide one."""
    for heading in type_headings(catalog).values():
        if f"\n### {heading}\n" not in pages["types.md"]:
            yield f"types.md lacks the registered type {heading}"
    for file in sorted(CONFIGS.rglob("*")):
        if file.is_file() and f"\n| {config_link(file)} |" not in pages["configs.md"]:
            yield f"configs.md lacks {file.relative_to(ROOT)}"
    for header, file in headers().items():
        text = file.read_text(encoding="utf-8")
        hidden = r"^namespace ((?:snn::)?detail) \{$.*?^\}(?:  // namespace \1|(?<=;\n\}))$"
        text = re.sub(hidden, "", text, flags=re.DOTALL | re.MULTILINE)
        for name in re.findall(r"^(?:class|struct) (\w+)(?: final)?\s+[:{]", text, re.MULTILINE):
            if not re.search(rf"^### `(\w+::)*{name}`$", pages["api.md"], re.MULTILINE):
                yield f"api.md lacks the class {name} of {header}"
        for line in re.findall(r"^(?:enum class \w+|TORCH_MODULE\(\w+\))", text, re.MULTILINE):
            if line not in pages["api.md"]:
                yield f"api.md lacks {line} of {header}"


def main(action: str, snn: str) -> int:
    catalog = json.loads(output_of(snn, "list", "--json"))
    api, classes = api_page()
    pages = {
        "command.md": command_page(snn),
        "configs.md": configs_page(),
        "types.md": types_page(catalog, classes),
        "api.md": api,
    }
    if action == "write":
        FOLDER.mkdir(exist_ok=True)
        for name, text in pages.items():
            (FOLDER / name).write_text(text, encoding="utf-8")
    stored = {n: (FOLDER / n).read_text("utf-8") if (FOLDER / n).exists() else "" for n in pages}
    failures = list(missing_names(catalog, stored))
    for name, text in pages.items():
        changes = list(difflib.unified_diff(stored[name].split("\n"), text.split("\n"), n=0))
        if changes:
            failures += [f"{name} is out of date; run: {REGENERATE}", *changes[2:22]]
    print(*failures, sep="\n", end="\n" if failures else "")
    return 1 if failures else 0


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("write", "check"):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
