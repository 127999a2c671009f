#include "experiment/run.h"

#include <ATen/Context.h>

#include "snn/core/module.h"
#include "usable_device.h"

namespace snn {

void RunChannel::say(const std::string& line) const {
  if (context_->on_message && ranks().rank() == 0) context_->on_message(line);
}

void RunChannel::progress(const RunProgress& progress) const {
  if (context_->on_progress && ranks().rank() == 0) context_->on_progress(progress);
}

bool RunChannel::stopping() {
  if (!stopping_) stopping_ = ranks().sum(context_->should_stop && context_->should_stop()) > 0;
  return stopping_;
}

Run::Run(const std::string& name, const std::string& out, bool resume, bool overwrite, bool profile,
         const RunContext& context)
    : RunChannel(context), resume_(resume), profile_(profile) {
  ranks().together([&] {
    if (ranks().rank() == 0) folder_.emplace(out, name.empty() ? "run" : name, resume, overwrite);
  });
  path_ = ranks().gather(folder_ ? folder_->path().string() : "")[0];
  if (context.on_start) context.on_start(path_);
  if (profile_) set_profiling(true);
}

Run::~Run() {
  if (profile_) set_profiling(false);
}

bool Run::resume(const std::function<std::string(const std::filesystem::path&)>& load) const {
  if (!resume_) return false;
  if (ranks().sum(std::filesystem::exists(last_checkpoint())) == 0) {
    say(concat("nothing is saved in ", path_.string(), " yet; starting afresh"));
    return false;
  }
  const std::string position = load(last_checkpoint());
  say(concat("resuming ", last_checkpoint().string(), " after ", position));
  return true;
}

void Run::say_saved(const std::string& position) const {
  say(concat("saved after ", position, "; continue with --resume"));
}

void Run::write(const std::function<void(const RunFolder&)>& work) const {
  ranks().together([&] {
    if (folder_) work(*folder_);
  });
}

torch::Device choose_device(const std::string& name, const Communicator& ranks) {
  try {
    torch::Device device(name);
    if (device.is_cuda() && !device.has_index() && at::hasCUDA()) {
      const auto gpus = at::detail::getCUDAHooks().deviceCount();
      device.set_index(static_cast<c10::DeviceIndex>(ranks.local_rank() % gpus));
    }
    return usable_device(device);
  } catch (const c10::Error&) {
    throw Error("--device ", name, ": not available; expected cpu, cuda or cuda:N");
  }
}

}  // namespace snn
