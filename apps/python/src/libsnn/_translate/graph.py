"""Rolls the unrolled terms up into a graph that holds for every step."""

import json
from dataclasses import dataclass, field

from .._errors import TranslationError
from .terms import Cell, Input, Operation, Problem, Shape, Stage, Sum, Term, place
from .tracer import Tracer

RANDOM_TYPES = ("Dropout", "PoissonEncoder")
RUNNING_SUM = Stage(json.dumps({"type": "CountDecoder"}), "sum")
RUNNING_MEAN = Stage(json.dumps({"type": "MeanDecoder"}), "mean")


@dataclass(eq=False)
class Node:
    """An operation that runs in every step. Each of its `ports` is a sum."""

    operation: Operation
    shape: Shape
    ports: tuple["Signal", ...] = field(default=(), repr=False)
    once: bool = False  # the model computes it before its loop over the steps, and not in each


Signal = tuple[tuple[Node, int], ...]  # a sum of nodes, each as it was so many steps ago


class Graph:
    """Reads the graph off the last of `steps` steps, in which every delay shows."""

    def __init__(self, tracer: Tracer, steps: int) -> None:
        self.populations, self.steps, self._uses = tracer.populations, steps, tracer.uses
        self.currents: dict[str, Signal] = {}  # what each population gets
        self._nodes: dict[tuple[Operation, tuple[Signal, ...]], Node] = {}
        self._signals: dict[Term, Signal] = {}
        self._waiting: list[str] = []
        self._last_stage = ""

    def output(self, term: Term) -> Signal:
        """The signal of a term of the last step. All that it depends on joins the graph."""
        try:
            signal = self._signal(term)
            while self._waiting:
                self._connect(self._waiting.pop())
        except RecursionError:
            raise self._own_state() from None
        return signal

    def _connect(self, path: str) -> None:
        if path in self.currents:
            return
        population = self.populations[path]
        if len(population.inputs) != self.steps:
            raise TranslationError(
                f"{place(path, population.module)} takes {len(population.inputs)} steps where "
                f"other neurons take {self.steps}; call each once in a step, and give each layer "
                "neurons of its own"
            )
        self.currents[path] = self._signal(population.inputs[-1])

    def _signal(self, term: Term) -> Signal:
        if term not in self._signals:
            self._signals[term] = self._roll(term)
        return self._signals[term]

    def _roll(self, term: Term) -> Signal:
        operation = term.operation
        if isinstance(operation, Problem):
            raise TranslationError(operation.message)
        if isinstance(operation, Sum):
            return self._sum(term)
        if isinstance(operation, Cell):
            self._waiting.append(operation.path)
        if isinstance(operation, Stage):
            self._last_stage = operation.name
        lag = 0 if term.step is None else self.steps - 1 - term.step
        if lag < 0:
            raise TranslationError("the model reads a later step than the one that it computes")
        if lag > max(1, self.steps - 2):
            raise self._own_state()
        ports = tuple(self._signal(source) for source in term.inputs)
        if gain_of(operation) == 1 / self.steps and (summed := only(ports[0], RUNNING_SUM)):
            operation, ports = RUNNING_MEAN, summed.ports  # which holds for any number of steps
        random = isinstance(operation, Stage) and operation.description["type"] in RANDOM_TYPES
        make = Node if random else self._node  # two draws are never the same node
        node = make(operation, term.shape, ports)
        node.once = len(self._uses.get(operation, ())) < self.steps and latest_step(term) is None
        return ((node, lag),)

    def _sum(self, term: Term) -> Signal:
        addends, open_terms = [], [term]
        while open_terms:
            if isinstance((last := open_terms.pop()).operation, Sum):
                open_terms += reversed(last.inputs)
            else:
                addends.append(last)
        steps = [latest_step(addend) for addend in addends]
        if self.steps == 1 or set(steps) != set(range(self.steps)) or len(addends) % self.steps:
            return tuple(part for addend in addends for part in self._signal(addend))
        present = (
            addend for addend, step in zip(addends, steps, strict=True) if step == self.steps - 1
        )
        each = tuple(part for addend in present for part in self._signal(addend))
        return ((self._node(RUNNING_SUM, term.shape, (each,)), 0),)

    def _own_state(self) -> TranslationError:
        near = f", at {self._last_stage!r}" if self._last_stage else ""
        return TranslationError(
            f"the model carries a value of its own through all its steps{near}; use a neuron for "
            'that, such as Leaky(reset_mechanism="none") for a leaky sum'
        )

    def _node(self, operation: Operation, shape: Shape, ports: tuple[Signal, ...]) -> Node:
        return self._nodes.setdefault((operation, ports), Node(operation, shape, ports))


def only(signal: Signal, operation: Operation) -> Node | None:
    """The one node of a signal, if it does that."""
    return signal[0][0] if len(signal) == 1 and signal[0][0].operation == operation else None


def gain_of(operation: Operation) -> float | None:
    """The factor of a stage that only multiplies by one."""
    options = operation.description if isinstance(operation, Stage) else {}
    return options["gain"] if options.get("offset") == 0 else None


def latest_step(term: Term) -> int | None:
    """The last step of an input or a neuron that it is computed from."""
    seen, open_terms, steps = {term}, [term], []
    while open_terms:
        last = open_terms.pop()
        if isinstance(last.operation, Input | Cell) and last.step is not None:
            steps.append(last.step)
        open_terms += [source for source in last.inputs if source not in seen]
        seen.update(last.inputs)
    return max(steps, default=None)
