#include <chrono>

#include "bench/workload.h"
#include "console.h"
#include "profile.h"
#include "snn/snn.h"

namespace snn::app {
namespace {

constexpr std::pair<const char*, Workload (*)(const Common&)> kWorkloads[] = {
    {"mlp", workloads::mlp},
    {"events", workloads::events},
    {"conv", workloads::conv},
    {"recurrent", workloads::recurrent},
    {"speech", workloads::speech},
    {"deep", workloads::deep},
    {"backbone", workloads::backbone},
    {"stream", workloads::stream},
    {"rstdp", workloads::rstdp},
    {"stdp", workloads::stdp},
    {"cuba", workloads::cuba},
    {"brunel", workloads::brunel},
    {"microcircuit", workloads::microcircuit},
};

class Bench : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"WORKLOAD", &name_,
             "mlp, events, conv, recurrent, speech, deep, backbone, stream, rstdp, stdp, cuba, "
             "brunel or microcircuit"},
            {"--repeats", &repeats_, "report the best of N timings (default: 5)"},
            {"--profile", &profile_, "show each layer's time, firing and synaptic operations"}};
  }

  Description run(const Common& common) override {
    std::vector<std::string> names;
    for (const auto& [name, make] : kWorkloads) names.emplace_back(name);
    const size_t kind = std::ranges::find(names, name_) - names.begin();
    if (kind == names.size()) throw Error("unknown workload '", name_, "'", suggest(name_, names));
    if (repeats_ == 0) throw Error("--repeats must be at least 1");
    const torch::Device device = common.device();
    const Workload timed = kWorkloads[kind].second(common);
    std::vector<double>& latencies = *timed.latencies;
    // On a GPU, counting spikes takes launches, so it gets a pass of its own after the timed ones.
    const bool counts_apart = device.is_cuda() && !profile_;
    timed.work();
    if (!counts_apart) timed.network->clear_activity();
    latencies.clear();
    set_profiling(profile_);
    const int64_t repeats = repeats_.value_or(5);
    double best = INFINITY, total = 0;
    for (int64_t k = 0; k < repeats; ++k) {
      wait_for(device);
      const auto start = std::chrono::steady_clock::now();
      timed.work();
      wait_for(device);
      const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
      best = std::min(best, taken.count());
      total += taken.count();
    }
    if (counts_apart) {
      const size_t timed_frames = latencies.size();
      timed.network->clear_activity();
      timed.work();
      latencies.resize(timed_frames);
    }

    Description result = {
        {"workload", name_}, {timed.key, timed.amount / best}, {"firing", Description::object()}};
    for (const auto& [path, module] : spiking_modules(*timed.network)) {
      if (module->spiking()) result["firing"][path] = module->activity().firing();
    }
    if (timed.key == "simulated_s_per_s") {
      Description rates = result["firing"];
      for (Description& rate : rates) rate = rate.get<double>() * 1000 / timed.network->dt();
      result["rate_hz"] = rates.size() == 1 ? rates.front() : rates;
    }
    if (!latencies.empty()) {
      std::ranges::sort(latencies);
      result["latency_us"] = {{"median", latencies[latencies.size() / 2]},
                              {"p99", latencies[latencies.size() * 99 / 100]}};
    }
    result["mean_rate"] = timed.amount * static_cast<double>(repeats) / total;
    result.update(timed.facts);
    result["added_memory_mib"] = resident_mib("VmHWM:") - timed.start_mib;
    result.update({{"threads", cpu::thread_count()}, {"simd", cpu::simd_target()}});
    if (profile_) result["profile"] = profile_of(*timed.network);
    return result;
  }

  void print(const Description& result, std::ostream& out) const override {
    Description figures = result;
    figures.erase("profile");
    Command::print(figures, out);
    if (result.contains("profile")) print_profile(result["profile"], out);
  }

 private:
  std::string name_;
  std::optional<int64_t> repeats_;
  bool profile_ = false;
};

}  // namespace

SNN_COMMAND(Bench, "bench", "Time a standard workload",
            "snn bench mlp --data data\nsnn bench cuba --profile");

}  // namespace snn::app
