// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include <torch/types.h>

#include <filesystem>
#include <functional>

#include "snn/core/communicator.h"

// What training, fine-tuning and simulation runs have in common. See docs/training.md.
namespace snn {

/// How far a task has come. It is reported when the task starts, and after each batch or block of
/// steps.
struct RunProgress {
  /// "epoch 2/10", "test", "simulating" and so on.
  std::string task;
  /// What `done` and `total` count: "samples" or "steps".
  std::string units;
  int64_t done = 0, total = 0;
  /// Formats the figures so far, such as the loss. May be null; valid only during the callback.
  std::function<std::string()> detail = nullptr;
};

/// Where a run takes place, and how it talks to its caller. Every callback is optional. The library
/// prints nothing but warnings (see `set_warning_handler`) and installs no signal handler.
struct RunContext {
  /// The root that has a folder for each data set.
  std::filesystem::path data = "data";
  torch::Device device = torch::kCPU;
  /// The processes that share the work. All of them must make the same calls.
  std::shared_ptr<Communicator> ranks = Communicator::single();

  /// Called on every rank once the run has locked its folder and made its checks, before any work
  /// that could be lost.
  std::function<void(const std::filesystem::path& folder)> on_start = nullptr;
  /// Called on the first rank with a line for people, such as an epoch's summary.
  std::function<void(const std::string& line)> on_message = nullptr;
  /// Called on the first rank.
  std::function<void(const RunProgress&)> on_progress = nullptr;
  /// Polled between batches, and in a simulation every 1,000 steps or 50 ms.
  /// True on any rank makes the run save and return.
  std::function<bool()> should_stop = nullptr;
};

/// The options of every kind of run. Each is also a flag of the `snn` command.
template <class Self>
struct RunOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::string> out{this, "out", "", "folder for the results; default: a new one in ./runs"};
  Option<bool> resume{this, "resume", false, "continue from the folder's last.pt, if there is one"};
  Option<bool> overwrite{this, "overwrite", false,
                         "replace the results of an earlier run, at the first save"};
  Option<std::optional<int64_t>> checkpoint_every{
      this, "checkpoint_every", unset, "also save every N batches, or N steps of a simulation",
      at_least(1)};
  Option<bool> profile{this, "profile", false,
                       "report each layer's time, firing rate and synaptic operations"};
};

/// The device "cpu", "cuda" or "cuda:N", or an error that says why it cannot be used. With "cuda",
/// the ranks on one machine take its GPUs in turn.
torch::Device choose_device(const std::string& name,
                            const Communicator& ranks = *Communicator::single());

}  // namespace snn
