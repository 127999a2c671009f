"""stdp, cuba and brunel in BindsNET and Brian2."""

import tempfile
from typing import Any

import torch
from data import mnist
from standard_networks import BRUNEL, DT
from timing import Result, timed


def bindsnet_stdp(batch: int) -> Result:
    from bindsnet.models import DiehlAndCook2015

    net = DiehlAndCook2015(
        784, n_neurons=400, inh=120, batch_size=batch, reduction=torch.sum if batch > 1 else None
    )
    images, _ = mnist(max(batch, 8))

    def work() -> None:
        for x in images.split(batch):
            net.run({"X": (torch.rand(250, batch, 784) < x * 0.128).byte()}, time=250)
            net.reset_state_variables()

    return timed("samples_per_s", len(images), work, 2)


def brian_seconds(build: Any, duration_ms: int) -> tuple[float, int]:
    """The time of Brian's generated C++ alone, by its own clock, at its better thread count."""
    import brian2 as b

    times = []
    most = torch.get_num_threads()
    for threads in (0, most) if most > 1 else (0,):
        b.device.reinit()
        b.set_device("cpp_standalone", directory=tempfile.mkdtemp())
        b.prefs.devices.cpp_standalone.openmp_threads = threads
        b.seed(0)
        objects = build(b)
        b.Network(*objects).run(duration_ms * b.ms, namespace={})
        times.append(b.device._last_run_time)
    return min(times), int(objects[-1].num_spikes)


def brian_stdp() -> Result:
    count = 400

    def build(b: Any) -> Any:
        b.defaultclock.dt = b.ms
        rates = b.TimedArray(mnist(count)[0].numpy() * 128 * b.Hz, dt=250 * b.ms)
        pixels = b.PoissonGroup(784, "image(t, i)", namespace={"image": rates})
        exc = b.NeuronGroup(
            400,
            "dv/dt = (-65 - v)/(100*ms) : 1 (unless refractory)\ntheta : 1\ntotal : 1",
            threshold="v > -52 + theta",
            reset="v = -60; theta += 0.05",
            refractory=5 * b.ms,
            method="exact",
        )
        inh = b.NeuronGroup(
            400,
            "dv/dt = (-60 - v)/(10*ms) : 1 (unless refractory)",
            threshold="v > -40",
            reset="v = -45",
            refractory=2 * b.ms,
            method="exact",
        )
        exc.v, inh.v = "-65 + 10*rand()", -60
        plastic = b.Synapses(
            pixels,
            exc,
            "w : 1\ndx/dt = -x/(20*ms) : 1 (event-driven)\ndy/dt = -y/(20*ms) : 1 (event-driven)",
            on_pre="v_post += w; x = 1; w = clip(w - 1e-4*y, 0, 1)",
            on_post="y = 1; w = clip(w + 1e-2*x, 0, 1)",
        )
        plastic.connect()
        plastic.w = "0.2*rand()"
        up, down = (
            b.Synapses(exc, inh, on_pre="v_post += 22.5"),
            b.Synapses(inh, exc, on_pre="v_post -= 120"),
        )
        up.connect(j="i")
        down.connect("i != j")
        exc.run_regularly("v = -65", dt=250 * b.ms)
        return pixels, exc, inh, plastic, up, down, b.SpikeMonitor(exc, record=False)

    seconds, spikes = brian_seconds(build, count * 250)
    return {"samples_per_s": count / seconds, "spikes_per_sample": spikes / count}


def brian_cuba(neurons: int = 4000, seconds: int = 5) -> Result:
    def build(b: Any) -> Any:
        b.defaultclock.dt = 0.1 * b.ms
        cells = b.NeuronGroup(
            neurons,
            "dv/dt = (ge + gi - 49 - v)/(20*ms) : 1 (unless refractory)\n"
            "dge/dt = -ge/(5*ms) : 1\ndgi/dt = -gi/(10*ms) : 1",
            threshold="v > -50",
            reset="v = -60",
            refractory=5 * b.ms,
            method="exact",
        )
        cells.v = "-60 + 10*rand()"
        split = neurons * 4 // 5
        exc = b.Synapses(cells[:split], cells, "w : 1", on_pre="ge_post += w")
        inh = b.Synapses(cells[split:], cells, "w : 1", on_pre="gi_post += w")
        for link, w in ((exc, 1.62), (inh, -9)):
            link.connect(p=80 / neurons)
            link.w = w
        return cells, exc, inh, b.SpikeMonitor(cells)

    wall, spikes = brian_seconds(build, 1000 * seconds)
    return {"simulated_s_per_s": seconds / wall, "rate_hz": spikes / neurons / seconds}


def brian_brunel() -> Result:
    m = BRUNEL

    def build(b: Any) -> Any:
        b.defaultclock.dt = DT * b.ms
        cells = b.NeuronGroup(
            m.excitatory + m.inhibitory,
            f"dv/dt = -v / ({m.tau}*ms) : 1 (unless refractory)",
            threshold=f"v > {m.threshold}",
            reset=f"v = {m.reset}",
            refractory=m.refractory * b.ms,
            method="exact",
        )
        drive = b.PoissonInput(
            cells, "v", m.in_e, m.drive_hz / m.in_e * b.Hz, m.jump, when="before_thresholds"
        )
        links = []
        for sources, count, weight in (
            (cells[: m.excitatory], m.in_e, m.jump),
            (cells[m.excitatory :], m.in_i, -m.g * m.jump),
        ):
            # Input counts before the threshold is tested, as in NEST. That is a step later, so the delay is one less.
            links.append(
                b.Synapses(
                    sources, cells, "w : 1", on_pre="v_post += w", delay=(m.delay - DT) * b.ms
                )
            )
            links[-1].pre.when = "before_thresholds"
            links[-1].connect(i=f"k for k in sample(N_pre, size={count})")
            links[-1].w = weight
        return cells, drive, *links, b.SpikeMonitor(cells)

    seconds = m.warmup + m.seconds
    wall, spikes = brian_seconds(build, round(1000 * seconds))
    rate = spikes / (m.excitatory + m.inhibitory) / seconds
    return {"simulated_s_per_s": seconds / wall, "rate_hz": rate}
