// The workloads of docs/results.md, through the library's public interface. The scripts in
// apps/bench/peers do the same work.
#pragma once

#include "../command.h"
#include "snn/io/loader.h"

namespace snn::app {

/// A figure from /proc/self/status, in MiB: "VmRSS:" now, or "VmHWM:" at its peak.
double resident_mib(const std::string& key);
/// Resets the peak resident size to the present one, and returns that.
double reset_peak_mib();
/// A GPU works behind the program, so a timing must wait for it.
void wait_for(torch::Device device);

/// `work` does `amount` of what `key` counts per second.
struct Workload {
  std::shared_ptr<Module> network;
  std::string key;
  double amount;
  std::function<void()> work;
  Description facts = Description::object();
  double start_mib = reset_peak_mib();
  /// Of each frame so far, in µs, if it is a stream.
  std::shared_ptr<std::vector<double>> latencies = std::make_shared<std::vector<double>>();
};

/// The batches that a config's `data`, given as JSON, describes.
std::shared_ptr<Loader> bench_data(const std::string& data, const Common& common,
                                   Split split = Split::train);
/// The first batches of a data set, in memory as float32, as the peers hold theirs.
std::vector<Batch> first_batches(Loader& loader, size_t count, torch::Device device);

namespace workloads {

Workload mlp(const Common& common);
Workload events(const Common& common);
Workload conv(const Common& common);
Workload recurrent(const Common& common);
Workload speech(const Common& common);
Workload deep(const Common& common);
Workload backbone(const Common& common);
Workload stream(const Common& common);
Workload rstdp(const Common& common);
Workload stdp(const Common& common);
Workload cuba(const Common& common);
Workload brunel(const Common& common);
Workload microcircuit(const Common& common);

}  // namespace workloads
}  // namespace snn::app
