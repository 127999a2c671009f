// The workloads that simulate a shipped config, with its spikes being recorded.
#include <chrono>

#include "snn/io/simulation.h"
#include "snn/snn.h"
#include "workload.h"

namespace snn::app {
namespace {

// Each piece of work goes on from the last, and the first is the warm-up.
Workload simulation(const Description& description, int64_t steps, const Common& common) {
  const double start_mib = reset_peak_mib();
  const auto start = std::chrono::steady_clock::now();
  const auto net = module_types().create(description);
  net->to(common.device());
  net->run({}, {}, int64_t{1});
  wait_for(common.device());
  const std::chrono::duration<double> building = std::chrono::steady_clock::now() - start;
  const auto work = [=] {
    for (const auto& [path, module] : spiking_modules(*net)) {
      if (auto* monitor = dynamic_cast<Monitor*>(module)) monitor->clear();
    }
    net->run({}, {}, steps);
  };
  return {net,
          "simulated_s_per_s",
          static_cast<double>(steps) * net->dt() / 1000,
          work,
          {{"build_s", building.count()}},
          start_mib};
}

}  // namespace

Workload workloads::cuba(const Common& common) {
  Description network = simulated_network(common.load_config("cuba"));
  for (const char* name : {"excitation", "inhibition"})
    network["modules"][name]["shared_weight"] = true;  // as `snn simulate` does by itself
  return simulation(network, 50000, common);
}

Workload workloads::brunel(const Common& common) {
  return simulation(simulated_network(common.load_config("brunel")), 5000, common);
}

Workload workloads::microcircuit(const Common& common) {
  Config config = common.load_config("microcircuit");
  if (config.tree()["scale"] == 1) config.set("scale=0.2");
  return simulation(simulated_network(config), 10000, common);
}

}  // namespace snn::app
