#include <torch/utils.h>

#include <shared_mutex>

#include "graph.h"
#include "internals.h"
#include "pool.h"
#include "snn/io/network_files.h"
#include "snn/io/serving.h"
#include "snn/modules/connection.h"
#include "snn/modules/fold.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// The tensors that no step changes and that may be large: all that connections have.
std::vector<Tensor> synapses_of(Module& network) {
  std::vector<Tensor> tensors;
  for (const auto& [path, module] : spiking_modules(network)) {
    if (!module->as<ConnectionLayerImpl>() ||
        !Internals::is_built_in(module_types(),
                                {{"type", registered_name(typeid(*module)).value_or("")}}))
      continue;
    for (const auto& own : {module->parameters(false), module->buffers(false)})
      tensors.insert(tensors.end(), own.begin(), own.end());
  }
  return tensors;
}

void check_servable(Module& network) {
  for (const auto& [path, module] : spiking_modules(network)) {
    if (module->part())
      throw Error("a network that is divided among processes cannot be served; load it whole");
    if (registered_name(typeid(*module)).value_or("").ends_with("Monitor"))
      warn_once(
          module->label() +
          " records every step of every stream until its reset; leave it out to keep memory flat");
  }
}

}  // namespace

std::shared_ptr<Module> load_for_inference(const std::filesystem::path& file) {
  auto network = fold(*load_model(file).network);
  freeze(*network);
  return network;
}

/// A stream is a copy of the network whose synapses are the original's memory.
struct Server::Shared {
  std::shared_ptr<Module> original;
  /// A copy's first step may write to that memory, as when it applies a mask, so it runs alone.
  std::shared_mutex stepping;
  /// For `original`, and the copies of streams that have left.
  std::mutex joining;
  std::vector<std::pair<std::shared_ptr<Module>, bool>>
      spare;  // with whether they have taken a step
};

Server::Server(const Module& network) : shared_(std::make_shared<Shared>()) {
  check_servable(const_cast<Module&>(network));
  Module& original = *(shared_->original = fold(network));
  freeze(original);
  set_exact(original);
  if (original.threads() == 0) set_threads(original, 1);
}

Server::Stream Server::open(int64_t sample) {
  const torch::NoGradGuard no_autograd;
  const OrdinaryTensors guard;
  const std::scoped_lock lock(shared_->joining);
  const std::shared_lock reading(shared_->stepping);
  Module& original = *shared_->original;
  if (shared_->spare.empty()) {
    const auto copy = std::dynamic_pointer_cast<Module>(original.clone());
    const auto own = synapses_of(*copy), common = synapses_of(original);
    size_t freed = 0;
    for (size_t k = 0; k < own.size(); ++k) {
      freed += own[k].nbytes();
      own[k].set_data(common[k]);
    }
    return_freed_memory(freed);
    shared_->spare.emplace_back(copy, false);
  }
  Stream stream(shared_, std::move(shared_->spare.back().first));
  stream.settled_ = shared_->spare.back().second;
  shared_->spare.pop_back();
  // What has outlasted the resets of an earlier stream, such as an adaptive threshold, starts anew.
  stream.network_->reset_state();
  const auto own = state_entries(*stream.network_), first = state_entries(original);
  for (size_t k = 0; stream.settled_ && k < own.size(); ++k) {
    if (const Tensor value = first[k].get(); !value.is_alias_of(own[k].get())) own[k].set(value);
  }
  set_sample(*stream.network_, sample);
  return stream;
}

Tensor Server::step(const std::vector<Stream*>& streams, const Tensor& frames) {
  if (!frames.defined() || frames.dim() < 2 || frames.size(0) != std::ssize(streams) ||
      streams.empty()) {
    throw ShapeError("a step of ", streams.size(),
                     " streams takes one frame for each, as [streams, ...]");
  }
  if (const std::set distinct(streams.begin(), streams.end());
      distinct.size() < streams.size() || distinct.contains(nullptr))
    throw Error("a stream is null, or is named twice in one step; name each once");
  std::vector<Tensor> outputs(streams.size());
  std::vector<std::exception_ptr> errors(streams.size());
  const auto advance = [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) {
      try {
        outputs[b] = streams[b]->step(frames.narrow(0, b, 1));
      } catch (...) {
        errors[b] = std::current_exception();
      }
    }
  };
  frames.is_cpu() ? cpu::parallel_for(frames.size(0), cpu::kGrain, advance)
                  : advance(0, frames.size(0));
  for (const std::exception_ptr& error : errors) {
    if (error) std::rethrow_exception(error);
  }
  return at::cat(outputs);
}

Server::Stream::Stream(std::shared_ptr<Shared> shared, std::shared_ptr<Module> network)
    : shared_(std::move(shared)), network_(std::move(network)) {}

Server::Stream& Server::Stream::operator=(Stream&& other) noexcept {
  if (&other == this) return *this;
  leave();
  shared_ = std::move(other.shared_);
  network_ = std::move(other.network_);
  settled_ = other.settled_;
  return *this;
}

Server::Stream::~Stream() { leave(); }

void Server::Stream::leave() {
  if (!network_) return;
  const std::scoped_lock lock(shared_->joining);
  shared_->spare.emplace_back(std::move(network_), settled_);
}

Module& Server::Stream::network() const {
  if (!network_) throw Error("this stream has been moved away; use the one that it was moved to");
  return *network_;
}

Tensor Server::Stream::step(const Tensor& frame) {
  Module& own = network();
  if (!frame.defined() || frame.dim() < 2 || frame.size(0) != 1)
    throw ShapeError(
        "a stream takes one frame at a time, as [1, ...]; Server::step takes those of several");
  if (settled_) {
    const std::shared_lock lock(shared_->stepping);
    return own.forward(frame);
  }
  const std::scoped_lock lock(shared_->stepping);
  Tensor output = own.forward(frame);
  settled_ = true;
  return output;
}

void Server::Stream::reset_state() { network().reset_state(); }

int64_t Server::Stream::steps() const {
  const auto graph = Graph::resolved(network());
  return graph->nodes[graph->exit("")].module->clock().step;
}

}  // namespace snn
