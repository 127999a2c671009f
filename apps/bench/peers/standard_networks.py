"""The numbers of cuba, brunel and microcircuit, in ms, mV, pA, pF and Hz."""

from types import SimpleNamespace as Model

import numpy as np

# fmt: off
DT = 0.1

# Vogels and Abbott (2005), J Neurosci 25:10786, as benchmark 2 of Brette et al. (2007), J Comput
# Neurosci 23:349. Rest lies above the threshold, so it
# needs no input. Currents decay exponentially, and are given in mV (times the membrane's resistance).
CUBA = Model(
    excitatory=3200, inhibitory=800, probability=0.02,  # of each ordered pair
    tau=20.0, tau_e=5.0, tau_i=10.0, rest=-49.0, threshold=-50.0, reset=-60.0, refractory=5.0,
    w_e=1.62, w_i=-9.0,  # the delay is one step; v starts uniform between reset and threshold
    seconds=5.0, warmup=0.1)

# Brunel (2000), J Comput Neurosci 8:183, model A in its asynchronous irregular state. A spike moves
# v at once, and is lost on a refractory neuron. Each neuron draws a fixed number of sources, and
# has a Poisson train of its own at eta times the rate that would hold its mean v at the threshold:
# eta * threshold / (jump * tau) = 20 kHz, which is two spikes in a step on average.
BRUNEL = Model(
    excitatory=10000, inhibitory=2500, in_e=1000, in_i=250,
    tau=20.0, threshold=20.0, reset=10.0, refractory=2.0,  # v rests and starts at 0
    jump=0.1, g=5.0, eta=2.0, delay=1.5,  # an inhibitory spike moves v by -g * jump
    seconds=0.5, warmup=0.1)
BRUNEL.drive_hz = 1000 * BRUNEL.eta * BRUNEL.threshold / (BRUNEL.jump * BRUNEL.tau)

# Potjans and Diesmann (2014), Cereb Cortex 24:785: a square millimetre of cortex, with an excitatory
# and an inhibitory population in each of four layers. The numbers were checked against the reference
# implementation, github.com/INM-6/microcircuit-PD14-model, which is also the source of the starting
# potentials and the full-scale rates.
MICROCIRCUIT = Model(
    names=["L23E", "L23I", "L4E", "L4I", "L5E", "L5I", "L6E", "L6I"],
    sizes=np.array([20683, 5834, 21915, 5479, 4850, 1065, 14395, 2948]),
    # That a pair has at least one synapse; a row for each target, a column for each source.
    probability=np.array([
        [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0.0000, 0.0076, 0.0000],
        [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0.0000, 0.0042, 0.0000],
        [0.0077, 0.0059, 0.0497, 0.1350, 0.0067, 0.0003, 0.0453, 0.0000],
        [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0.0000, 0.1057, 0.0000],
        [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0.0000],
        [0.0548, 0.0269, 0.0257, 0.0022, 0.0600, 0.3158, 0.0086, 0.0000],
        [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
        [0.0364, 0.0010, 0.0034, 0.0005, 0.0277, 0.0080, 0.0658, 0.1443]]),
    capacitance=250.0, tau=10.0, tau_syn=0.5, rest=-65.0, threshold=-50.0, refractory=2.0,  # resets to rest
    peak=0.15, g=4.0,  # an excitatory spike lifts v by 0.15 mV at most; from L4E to L23E, by twice that
    delay_e=1.5, delay_i=0.75,
    weight_spread=0.1, delay_spread=0.5,  # normal, relative; redrawn on the wrong sign, or under a step
    outside=np.array([1600, 1500, 2100, 1900, 2000, 1900, 2900, 2100]), outside_hz=8.0,  # inputs of a neuron
    v_mean=[-68.28, -63.16, -63.33, -63.45, -63.11, -61.66, -66.72, -61.43],
    v_std=[5.36, 4.57, 4.74, 4.94, 4.94, 4.55, 5.46, 4.48],
    full_rates=np.array([0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829]),
    seconds=1.0, warmup=0.5)


def scaled_microcircuit(scale: float) -> Model:
    """Sizes and in-degrees shrink by `scale`. Weights grow by its inverse root, which keeps the input's
    variance, and a constant current makes up the mean that the full-scale rates would give."""
    m = MICROCIRCUIT
    synapses = np.log1p(-m.probability) / np.log1p(-1 / np.outer(m.sizes, m.sizes))  # pairs may repeat
    t = np.log(m.tau / m.tau_syn) / (1 / m.tau_syn - 1 / m.tau)  # when the response to a spike peaks
    mv_per_pa = (np.exp(-t / m.tau) - np.exp(-t / m.tau_syn)) / (1 / m.tau_syn - 1 / m.tau) / m.capacitance
    unit = m.peak / mv_per_pa  # 87.8 pA
    weight = np.tile([unit, -m.g * unit], (8, 4))
    weight[0, 2] *= 2
    inside = (weight * synapses / m.sizes[:, None]) @ m.full_rates * m.tau_syn / 1000
    outside = unit * m.outside * m.outside_hz * m.tau_syn / 1000
    root = np.sqrt(scale)
    return Model(
        sizes=np.round(m.sizes * scale).astype(int), synapses=np.round(synapses * scale**2).astype(int),
        weight=weight / root, delay=[m.delay_e, m.delay_i] * 4, drive_weight=unit / root,
        drive_hz=m.outside * m.outside_hz * scale,
        current=(1 - root) * (inside + outside))
