"""Writes a graph as a description whose members keep the names that they have in the model."""

import itertools
import math
from dataclasses import dataclass, field

from .._errors import TranslationError
from .graph import RANDOM_TYPES, Graph, Node, Signal
from .neurons import NEVER, Cells, kind_of, population
from .terms import Cell, Description, Input, Shape, Stage, member_name, place

CONNECTIONS = ("Linear", "Conv1d", "Conv2d")
MAIN = "main"  # the member of an assembly that stands for the module itself
FIRING = ("threshold", "inclusive", "surrogate", "surrogate_width", "surrogate_height")


@dataclass(eq=False)
class Member:
    name: str
    options: Description
    ports: list[list["Member"]] = field(default_factory=list)  # each is a sum
    keeps_name: bool = False  # it has weights, which are found by that name


class Members:
    """The members that the outputs of a graph need, each after those that feed it at once."""

    def __init__(self, graph: Graph, outputs: dict[str, Signal]) -> None:
        self.all: list[Member] = []
        self.warnings: list[str] = []
        self.spikes: dict[str, Member] = {}  # by the path of the model's neurons
        self._graph = graph
        self._input = Member("input", {"type": "Identity"})
        self._made: dict[Node, Member] = {}
        self._potentials: dict[str, Member] = {}
        self._unfed: list[tuple[str, list[Member]]] = []
        used = parts_of([*outputs.values(), *graph.currents.values()])
        self._read = {node.operation for node, _ in used}
        self._delays = any(lag for _, lag in used)
        if Input() not in self._read:
            raise TranslationError(
                "the model's last step does not depend on its input, as when neurons are called "
                "twice in a step; give each layer neurons of its own"
            )
        ends = {name: self._feed(signal) for name, signal in outputs.items()}
        while self._unfed:
            path, fed = self._unfed.pop()
            currents = self._feed(graph.currents[path])
            for member in fed:
                member.ports = [currents]
        self._outputs = [self._output(name, sources) for name, sources in ends.items()]
        self._order()
        self._make_names_unique()

    def describe(self, without_chance: bool = False) -> Description:
        """A `Sequential` if it can be one. `without_chance`, nothing draws random numbers."""
        leaves = {
            member.name: {"type": "Identity"}
            if without_chance and member.options["type"] in RANDOM_TYPES
            else member.options
            for member in self.all
        }
        first, *chain = self.all
        links = itertools.pairwise(self.all)
        if chain and all(b.ports == [[a]] for a, b in links) and chain[-1] is self._outputs[0]:
            tree = nested({member.name: leaves[member.name] for member in chain})
            if flattened(tree) == [member.name for member in chain]:
                return sequential(tree)
        description = network(nested(leaves))
        for member in self.all:
            for port, sources in enumerate(member.ports):
                for source in sources:
                    link = {"from": source.name, "to": member.name}
                    if member.options["type"] == "Join":
                        link["port"] = str(port)
                    description["modules"][f"link {len(description['modules'])}"] = link
        return description | {"input": first.name, "output": self._outputs[0].name}

    def delays(self) -> list[str]:
        """The names of the members that only delay."""
        return [member.name for member in self.all if member.options["type"] == "OneToOne"]

    def _output(self, name: str, sources: list[Member]) -> Member:
        if not name and len(sources) == 1:
            return sources[0]
        return Member(name or "output", {"type": "Identity"}, [sources], keeps_name=bool(name))

    def _feed(self, signal: Signal) -> list[Member]:
        return [self._delayed(self._member(node), lag, node.shape) for node, lag in signal]

    def _delayed(self, source: Member, lag: int, shape: Shape) -> Member:
        if lag == 0:
            return source
        if len(shape) > 1:
            flat = Member("flatten", {"type": "Flatten"}, [[source]])
            late = self._delayed(flat, lag, (math.prod(shape),))
            return Member("unflatten", {"type": "Unflatten", "shape": shape}, [[late]])
        options = {"type": "OneToOne", "features": shape[0], "weight": 1, "delay": lag}
        return Member("delay", options, [[source]])

    def _member(self, node: Node) -> Member:
        operation = node.operation
        if isinstance(operation, Input):
            return self._input
        if isinstance(operation, Cell):
            made = self.spikes if operation.spikes else self._potentials
            if operation.path not in made:
                self._add_neurons(operation.path, node.shape)
            return made[operation.path]
        assert isinstance(operation, Stage)
        if node not in self._made:
            options, ports = operation.description, node.ports
            lags = {lag for port in ports for _, lag in port}
            if options["type"] in CONNECTIONS and len(lags) == 1:  # it takes the delay upon itself
                options["delay"] = lags.pop()
                ports = (tuple((source, 0) for source, _ in ports[0]),)
            if node.once and options["type"] == "Dropout":
                options["per"] = "sample"
            if node.once and options["type"] == "BatchNorm":  # all its updates make one
                steps = self._graph.steps
                options["momentum"] = -math.expm1(
                    math.log1p(-min(options["momentum"], 1 - 1e-15)) / steps
                )
            fed = [self._feed(port) for port in ports]
            self._made[node] = Member(operation.name, options, fed, operation.weighted)
        return self._made[node]

    def _add_neurons(self, path: str, shape: Shape) -> None:
        module = self._graph.populations[path].module
        try:
            cells = self._remembering(path, kind_of(module).translate(module))
            fed = self._split(path, cells, shape)
        except TranslationError as error:
            raise TranslationError(f"{place(path, module)} {error}") from None
        self._unfed.append((path, fed))

    def _remembering(self, path: str, cells: Cells) -> Cells:
        """Neurons that the model resets before each step have no memory."""
        population = self._graph.populations[path]
        later = population.fresh[1:]
        if not any(later):
            return cells
        if not all(later) or cells.potential != "membrane" or "Alpha" in cells.options["type"]:
            raise TranslationError("is reset between two steps; reset it only before the first")
        self.warnings.append(
            f"the model resets {place(path, population.module)} in every step, so these neurons "
            "remember nothing, here as there"
        )
        kept = {name: value for name, value in cells.options.items() if name in (*FIRING, "gain")}
        learn = {name: how for name, how in cells.learn.items() if name in kept}
        return Cells({"type": "LIF", "decay": 0, **kept}, learn)

    def _split(self, path: str, cells: Cells, shape: Shape) -> list[Member]:
        """Makes the members for the spikes and the potential. Returns those that get the input.

        A population has one output. For both, the potential passes through a threshold, or else
        comes from a twin.
        """
        name = member_name(path)
        spikes, potential = (Cell(path, which) in self._read for which in (True, False))

        def member(name: str, options: Description, learn: dict[str, Description]) -> Member:
            if self._delays:  # it may lie on a cycle, where no input tells its shape
                options = options | {"shape": shape}
            return Member(name, population(options, learn, shape), keeps_name=True)

        if cells.resets and not (spikes and potential and cells.learn):
            if spikes:
                self.spikes[path] = member(name, cells.options, cells.learn)
            if potential:
                twin = f"{name}.potential" if spikes else name
                options = cells.options | {"output": cells.potential}
                self._potentials[path] = member(twin, options, cells.learn)
            return [made[path] for made in (self.spikes, self._potentials) if path in made]
        if cells.resets and (cells.potential != "membrane" or "threshold" in cells.learn):
            raise TranslationError(
                "learns constants in a way that lets it give its spikes or its potential, but not "
                "both; use one of them, with outputs=[None, name] if the model returns both"
            )
        options = cells.options | {"output": "membrane"}
        if not cells.resets:
            options["threshold"] = NEVER
        if not cells.resets and options["type"] == "LIF":
            options = {"type": "LI"} | {k: options[k] for k in ("decay", "gain") if k in options}
        learn = {option: how for option, how in cells.learn.items() if option != "threshold"}
        first = member(f"{name}.potential" if spikes else name, options, learn)
        self._potentials[path] = first
        if spikes:
            firing = {key: value for key, value in cells.options.items() if key in FIRING}
            learn = {"threshold": {}} if "threshold" in cells.learn else {}
            self.spikes[path] = member(name, {"type": "LIF", "decay": 0, **firing}, learn)
            self.spikes[path].ports = [[first]]
        return [first]

    def _order(self) -> None:
        seen, later = {self._input}, list(self._outputs)
        self.all.append(self._input)
        while later:
            trail = [later.pop(0)]
            while trail:
                member = trail[-1]
                sources = [source for port in member.ports for source in port]
                if member.options.get("delay"):
                    later, sources = later + [s for s in sources if s not in seen], []
                if unseen := [source for source in sources if source not in seen]:
                    trail.append(unseen[0])
                elif trail.pop() not in seen:
                    seen.add(member)
                    self.all.append(member)

    def _make_names_unique(self) -> None:
        taken: set[str] = set()
        for member in sorted(self.all, key=lambda member: not member.keeps_name):
            if member.keeps_name and member.name in taken:
                raise TranslationError(
                    f"{member.name!r} is used in two places, which would share its weights; give "
                    "each place a layer of its own, and each output a name that no layer has"
                )
            stem, numbers = member.name, itertools.count(2)
            while member.name in taken or (
                not member.keeps_name and any(n.startswith(f"{member.name}.") for n in taken)
            ):
                member.name = f"{stem}_{next(numbers)}"
            taken.add(member.name)
        for member in self.all:  # neurons that have parts, such as a recurrent connection
            if any(name.startswith(f"{member.name}.") for name in taken):
                member.name += f".{MAIN}"


@dataclass
class Assembly:
    parts: dict[str, "Assembly | Description"]


def parts_of(signals: list[Signal]) -> set[tuple[Node, int]]:
    found: set[tuple[Node, int]] = set()
    while signals:
        for node, lag in set(signals.pop()) - found:
            found.add((node, lag))
            signals += node.ports
    return found


def nested(leaves: dict[str, Description]) -> Assembly:
    """The tree that dotted names spell."""
    root = Assembly({})
    for name, options in leaves.items():
        *path, last = name.split(".")
        parent = root
        for part in path:
            child = parent.parts.setdefault(part, Assembly({}))
            assert isinstance(child, Assembly)
            parent = child
        parent.parts[last] = options
    return root


def flattened(tree: Assembly, prefix: str = "") -> list[str]:
    return [
        dotted
        for name, part in tree.parts.items()
        for dotted in (
            flattened(part, f"{prefix}{name}.") if isinstance(part, Assembly) else [prefix + name]
        )
    ]


def sequential(tree: Assembly) -> Description:
    layers = [
        {"name": name} | (sequential(part) if isinstance(part, Assembly) else part)
        for name, part in tree.parts.items()
    ]
    return {"type": "Sequential", "layers": layers}


def network(tree: Assembly) -> Description:
    modules = {
        name: network(part) if isinstance(part, Assembly) else part
        for name, part in tree.parts.items()
    }
    return {"type": "Network", "modules": modules} | ({"output": MAIN} if MAIN in modules else {})
