# Potjans and Diesmann (2014): a square millimetre of cortex, with 77,169 neurons and 299 million
# synapses. Units are ms, mV, pF and pA. The starting potentials and the full-scale rates are those
# of the reference implementation, github.com/INM-6/microcircuit-PD14-model.
steps: 15000
warmup: 5000

# `--set scale=0.2` keeps a fifth of the neurons, and of the inputs of each.
scale: 1
full_scale_rates_hz:
  {L23E: 0.903, L23I: 2.965, L4E: 4.414, L4I: 5.876, L5E: 7.569, L5I: 8.633, L6E: 1.105, L6I: 7.829}

network:
  type: Network
  dt: 0.1
  modules:
    L23E: &cells
      type: PscLIF
      capacitance: 250
      tau: 10
      excitatory_tau: 0.5
      inhibitory_tau: 0.5
      v_rest: -65
      threshold: -50
      refractory_ms: 2
      shape: 20683
      v_init: {type: normal, mean: -68.28, std: 5.36}
    L23I: {<<: *cells, shape: 5834, v_init: {type: normal, mean: -63.16, std: 4.57}}
    L4E: {<<: *cells, shape: 21915, v_init: {type: normal, mean: -63.33, std: 4.74}}
    L4I: {<<: *cells, shape: 5479, v_init: {type: normal, mean: -63.45, std: 4.94}}
    L5E: {<<: *cells, shape: 4850, v_init: {type: normal, mean: -63.11, std: 4.94}}
    L5I: {<<: *cells, shape: 1065, v_init: {type: normal, mean: -61.66, std: 4.55}}
    L6E: {<<: *cells, shape: 14395, v_init: {type: normal, mean: -66.72, std: 5.46}}
    L6I: {<<: *cells, shape: 2948, v_init: {type: normal, mean: -61.43, std: 4.48}}

    # A pair has at least one synapse with the published probability p, if their total is
    # log(1 - p) / log(1 - 1 / pairs). A weight of 87.81 pA lifts v by 0.15 mV at most.
    L23E_L23E: &excitatory
      type: Sparse
      port: excitatory
      weight: {type: normal, mean: 87.81, std: 8.781, low: 0}
      delay_ms: {type: normal, mean: 1.5, std: 0.75, low: 0.05}
      from: L23E
      to: L23E
      total: 45499806
    L23I_L23E: &inhibitory
      type: Sparse
      port: inhibitory
      weight: {type: normal, mean: -351.23, std: 35.123, high: 0}
      delay_ms: {type: normal, mean: 0.75, std: 0.375, low: 0.05}
      from: L23I
      to: L23E
      total: 22323577
    L4E_L23E:
      {<<: *excitatory, from: L4E, to: L23E, total: 20253647,
       weight: {type: normal, mean: 175.62, std: 17.562, low: 0}}
    L4I_L23E: {<<: *inhibitory, from: L4I, to: L23E, total: 9670918}
    L5E_L23E: {<<: *excitatory, from: L5E, to: L23E, total: 3293578}
    L6E_L23E: {<<: *excitatory, from: L6E, to: L23E, total: 2271404}
    L23E_L23I: {<<: *excitatory, from: L23E, to: L23I, total: 17443694}
    L23I_L23I: {<<: *inhibitory, from: L23I, to: L23I, total: 5018763}
    L4E_L23I: {<<: *excitatory, from: L4E, to: L23I, total: 4105338}
    L4I_L23I: {<<: *inhibitory, from: L4I, to: L23I, total: 1690074}
    L5E_L23I: {<<: *excitatory, from: L5E, to: L23I, total: 2221213}
    L6E_L23I: {<<: *excitatory, from: L6E, to: L23I, total: 353461}
    L23E_L4E: {<<: *excitatory, from: L23E, to: L4E, total: 3503670}
    L23I_L4E: {<<: *inhibitory, from: L23I, to: L4E, total: 756562}
    L4E_L4E: {<<: *excitatory, from: L4E, to: L4E, total: 24482849}
    L4I_L4E: {<<: *inhibitory, from: L4I, to: L4E, total: 17413576}
    L5E_L4E: {<<: *excitatory, from: L5E, to: L4E, total: 714524}
    L5I_L4E: {<<: *inhibitory, from: L5I, to: L4E, total: 7003}
    L6E_L4E: {<<: *excitatory, from: L6E, to: L4E, total: 14624432}
    L23E_L4I: {<<: *excitatory, from: L23E, to: L4I, total: 8114254}
    L23I_L4I: {<<: *inhibitory, from: L23I, to: L4I, total: 92832}
    L4E_L4I: {<<: *excitatory, from: L4E, to: L4I, total: 9933538}
    L4I_L4I: {<<: *inhibitory, from: L4I, to: L4I, total: 5223272}
    L5E_L4I: {<<: *excitatory, from: L5E, to: L4I, total: 87836}
    L6E_L4I: {<<: *excitatory, from: L6E, to: L4I, total: 8810905}
    L23E_L5E: {<<: *excitatory, from: L23E, to: L5E, total: 10613575}
    L23I_L5E: {<<: *inhibitory, from: L23I, to: L5E, total: 1817058}
    L4E_L5E: {<<: *excitatory, from: L4E, to: L5E, total: 5507804}
    L4I_L5E: {<<: *inhibitory, from: L4I, to: L5E, total: 151900}
    L5E_L5E: {<<: *excitatory, from: L5E, to: L5E, total: 2040738}
    L5I_L5E: {<<: *inhibitory, from: L5I, to: L5E, total: 2407889}
    L6E_L5E: {<<: *excitatory, from: L6E, to: L5E, total: 1438969}
    L23E_L5I: {<<: *excitatory, from: L23E, to: L5I, total: 1241436}
    L23I_L5I: {<<: *inhibitory, from: L23I, to: L5I, total: 169424}
    L4E_L5I: {<<: *excitatory, from: L4E, to: L5I, total: 607667}
    L4I_L5I: {<<: *inhibitory, from: L4I, to: L5I, total: 12851}
    L5E_L5I: {<<: *excitatory, from: L5E, to: L5I, total: 319602}
    L5I_L5I: {<<: *inhibitory, from: L5I, to: L5I, total: 430444}
    L6E_L5I: {<<: *excitatory, from: L6E, to: L5I, total: 132414}
    L23E_L6E: {<<: *excitatory, from: L23E, to: L6E, total: 4681225}
    L23I_L6E: {<<: *inhibitory, from: L23I, to: L6E, total: 556108}
    L4E_L6E: {<<: *excitatory, from: L4E, to: L6E, total: 6727570}
    L4I_L6E: {<<: *inhibitory, from: L4I, to: L6E, total: 1320234}
    L5E_L6E: {<<: *excitatory, from: L5E, to: L6E, total: 4112225}
    L5I_L6E: {<<: *inhibitory, from: L5I, to: L6E, total: 305029}
    L6E_L6E: {<<: *excitatory, from: L6E, to: L6E, total: 8372649}
    L6I_L6E: {<<: *inhibitory, from: L6I, to: L6E, total: 10827677}
    L23E_L6I: {<<: *excitatory, from: L23E, to: L6I, total: 2260836}
    L23I_L6I: {<<: *inhibitory, from: L23I, to: L6I, total: 17207}
    L4E_L6I: {<<: *excitatory, from: L4E, to: L6I, total: 220033}
    L4I_L6I: {<<: *inhibitory, from: L4I, to: L6I, total: 8078}
    L5E_L6I: {<<: *excitatory, from: L5E, to: L6I, total: 401638}
    L5I_L6I: {<<: *inhibitory, from: L5I, to: L6I, total: 25218}
    L6E_L6I: {<<: *excitatory, from: L6E, to: L6I, total: 2888426}
    L6I_L6I: {<<: *inhibitory, from: L6I, to: L6I, total: 1354320}

    # From 1,500 to 2,900 inputs of 8 Hz each.
    L23E_outside: {type: PoissonInput, to: L23E, rate: 12800, weight: 87.81}
    L23I_outside: {type: PoissonInput, to: L23I, rate: 12000, weight: 87.81}
    L4E_outside: {type: PoissonInput, to: L4E, rate: 16800, weight: 87.81}
    L4I_outside: {type: PoissonInput, to: L4I, rate: 15200, weight: 87.81}
    L5E_outside: {type: PoissonInput, to: L5E, rate: 16000, weight: 87.81}
    L5I_outside: {type: PoissonInput, to: L5I, rate: 15200, weight: 87.81}
    L6E_outside: {type: PoissonInput, to: L6E, rate: 23200, weight: 87.81}
    L6I_outside: {type: PoissonInput, to: L6I, rate: 16800, weight: 87.81}

    L23E_spikes: {type: SpikeMonitor, from: L23E}
    L23I_spikes: {type: SpikeMonitor, from: L23I}
    L4E_spikes: {type: SpikeMonitor, from: L4E}
    L4I_spikes: {type: SpikeMonitor, from: L4I}
    L5E_spikes: {type: SpikeMonitor, from: L5E}
    L5I_spikes: {type: SpikeMonitor, from: L5I}
    L6E_spikes: {type: SpikeMonitor, from: L6E}
    L6I_spikes: {type: SpikeMonitor, from: L6I}
