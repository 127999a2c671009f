"""Finds how a model takes its steps, and translates what it does in them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._errors import TranslationError
from .describe import Members
from .graph import RUNNING_MEAN, RUNNING_SUM, Graph, Signal, gain_of, only
from .original import STEPS, Feed, fresh_copy, likely_lengths, own_neurons, returned_tensors
from .terms import Input, Term, Traced, WrongAxes
from .tracer import Tracer

SMALL_BATCH = 3  # enough for a norm, quick to run, and unlike the number of steps
LONG, MOST_BYTES = 130, 2**30  # the steps of a second trace, if their tensors fit in that


@dataclass
class Readout:
    """How a value that the model returns follows from a network's output `[T, B, ...]`."""

    position: int  # among the returned values
    form: str  # "TB", "BT", "last", or "sum" or "mean" over the steps
    gain: float = 1

    def __call__(self, steps: Tensor) -> Tensor:
        if self.form in ("sum", "mean"):
            return (steps.sum(0) if self.form == "sum" else steps.mean(0)) * self.gain
        return {"TB": steps, "BT": steps.transpose(0, 1), "last": steps[-1]}[self.form]

    def advice(self) -> str | None:
        total = f"out.{self.form}(0)" + ("" if self.gain == 1 else f" * {self.gain:g}")
        code = {"TB": None, "BT": "out.transpose(0, 1)", "last": "out[-1]"}.get(self.form, total)
        return code and f"the network gives every step, [T, B, ...]; the model's result is {code}"


@dataclass
class Translation:
    feed: Feed
    steps: int  # that the model's neurons take
    members: Members
    readouts: dict[str, Readout]  # by the name of the output
    stays_in_eval: list[str]  # the modules that the model's `train()` leaves in eval mode
    resets: bool = False  # whether each call of the model starts afresh

    def warnings(self) -> Iterator[str]:
        """How the network differs from the model."""
        yield from self.members.warnings
        yield from filter(None, (readout.advice() for readout in self.readouts.values()))
        if self.feed.layout == "BT":
            yield "the model takes [B, T, ...], but the network [T, B, ...]: x.transpose(0, 1)"
        if self.stays_in_eval:
            yield f"the network's train() reaches {self.stays_in_eval} too; call eval() on them again"


def feeds(model: nn.Module, example: Tensor) -> Iterator[list[Feed]]:
    """The ways to try. Within a list, the next is tried only if the model itself fails."""
    for batch in dict.fromkeys([SMALL_BATCH, len(example)]):  # a model may rely on its batch size
        yield [Feed("step", batch)]
        yield [Feed("static", batch)]
        for layout in ("TB", "BT"):
            yield [Feed(layout, batch, steps) for steps in likely_lengths(model)]


def translate(model: nn.Module, example: Tensor, outputs: Sequence[str | None]) -> Translation:
    refusals: list[tuple[int, TranslationError]] = []
    failures: dict[str, Feed] = {}  # each message, with the first way that gave it
    for alike in feeds(model, example):
        for feed in alike:
            tracer = Tracer(fresh_copy(model).train(), feed.batch)
            try:
                translation = follow(tracer, feed, example, outputs)
                translation.resets = starts_afresh(tracer, feed, example, translation.steps)
            except WrongAxes as error:
                failures.setdefault(str(error), feed)
                break
            except TranslationError as error:
                refusals.append((len(tracer.uses), error))
                break
            except ModelFailed as error:
                if feed is alike[0]:
                    failures.setdefault(str(error), feed)
                if not error.may_need_more_steps:
                    break
            else:
                if translation.steps == feed.steps == STEPS and feed.layout != "static":
                    steps = min(LONG, STEPS * MOST_BYTES // max(tracer.bytes_held(), 1))
                    expect_same_for(max(steps, STEPS + 2), translation, model, example, outputs)
                return translation
    if refusals:  # that of the attempt which came furthest
        raise max(refusals, key=lambda refusal: refusal[0])[1].with_traceback(None) from None
    raise TranslationError(
        f"the model must take one tensor, whose samples are like the example's "
        f"{list(example.shape[1:])}, and treat each sample by itself. The example must be one step "
        "[B, ...], with no axis for time."
        + "".join(f"\n  Given {feed}: {failure}" for failure, feed in list(failures.items())[:4])
    )


def expect_same_for(
    steps: int,
    short: Translation,
    model: nn.Module,
    example: Tensor,
    outputs: Sequence[str | None],
) -> None:
    """A model that leaves the number of steps open must do the same in a long run."""
    feed = dataclasses.replace(short.feed, steps=steps)
    try:
        long = follow(Tracer(fresh_copy(model).train(), feed.batch), feed, example, outputs)
    except ModelFailed:
        return  # it takes no other number after all
    if (long.members.describe(), long.readouts) != (short.members.describe(), short.readouts):
        raise TranslationError(
            f"the model computes something else for {steps} steps than for {short.steps}; a network "
            "does the same in every step, so move what depends on their number out of forward"
        )


class ModelFailed(Exception):
    """The model's own code has raised an exception."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}: {error}")
        self.may_need_more_steps = isinstance(error, IndexError | AssertionError | RuntimeError)


def run_traced(tracer: Tracer, feed: Feed, example: Tensor) -> list[object]:
    """Returns what the last call has returned."""
    sample, shape = example[:1], tuple(example.shape[1:])
    for call, input in enumerate(feed.calls(sample.expand(feed.steps, feed.batch, *shape))):
        layout = feed.layout if feed.layout in ("TB", "BT") else "B"
        steps = [call if feed.layout == "step" else None] if layout == "B" else range(feed.steps)
        tracer.hold(input, Traced(layout, [Term(Input(), shape, step=step) for step in steps]))
        try:
            with own_neurons(tracer.model), torch.enable_grad(), tracer:
                returned = returned_tensors(tracer.model(input), feed)
        except TranslationError:
            raise
        except Exception as error:
            raise ModelFailed(error) from error
        taken = {len(population.inputs) for population in tracer.populations.values()}
        if feed.layout == "step" and max(taken, default=0) > call + 1:
            raise WrongAxes("its neurons take several steps in one call")
    return returned


def follow(
    tracer: Tracer, feed: Feed, example: Tensor, outputs: Sequence[str | None]
) -> Translation:
    returned = run_traced(tracer, feed, example)
    if len(outputs) > len(returned):
        raise TranslationError(
            f"outputs has {len(outputs)} names, but forward returns {len(returned)}"
        )
    values = {}
    for position, name in enumerate(outputs):
        if name is not None:
            if (value := tracer.value_of(returned[position])) is None:
                raise TranslationError(
                    f"value {position} that forward returns is no tensor that depends on the input"
                )
            values[name] = position, value
    taken = [len(population.inputs) for population in tracer.populations.values()]
    longest = max(len(value.steps) for _, value in values.values())
    steps = feed.steps if feed.layout == "step" else max(taken, default=longest)
    if feed.layout == "step" and longest > 1:
        raise WrongAxes("it returns several steps from one call")
    if feed.layout != "step" and steps == 1:
        raise WrongAxes("it takes only one step")
    graph = Graph(tracer, steps)
    signals, readouts = {}, {}
    for name, (position, value) in values.items():
        signals[name], readouts[name] = read_out(graph, feed, position, value)
    members = Members(graph, signals)
    in_eval = [path for path, module in tracer.model.named_modules() if not module.training]
    return Translation(feed, steps, members, readouts, in_eval)


def read_out(graph: Graph, feed: Feed, position: int, value: Traced) -> tuple[Signal, Readout]:
    """A sum over the steps at the very end is left to the caller, who then has the spikes."""
    if value.layout != "B" and (value.leading == 1 or len(value.steps) != graph.steps):
        raise TranslationError(
            f"value {position} that forward returns does not have the {graph.steps} steps of its "
            "neurons on an axis of their own; return [T, B, ...]"
        )
    signal = graph.output(value.steps[-1])
    if feed.layout == "step" or value.layout != "B":
        return signal, Readout(position, "BT" if value.layout == "BT" else "TB")
    gain, before = 1.0, signal
    while len(before) == 1 and (factor := gain_of(before[0][0].operation)) is not None:
        gain, before = gain * factor, before[0][0].ports[0]
    for form, stage in {"sum": RUNNING_SUM, "mean": RUNNING_MEAN}.items():
        if node := only(before, stage):
            return node.ports[0], Readout(position, form, gain)
    return signal, Readout(position, "last")


def starts_afresh(tracer: Tracer, feed: Feed, example: Tensor, steps: int) -> bool:
    """Whether a second call of the model finds all its neurons reset."""
    if feed.layout == "step":
        return False
    run_traced(tracer, feed, example)
    fresh = {p.fresh[steps] for p in tracer.populations.values() if len(p.fresh) > steps}
    if len(fresh) > 1:
        raise TranslationError("forward resets some neurons but not others; reset all or none")
    return fresh == {True}
