#include "lineage.h"

#include <ATen/core/ivalue.h>
#include <ATen/record_function.h>

#include <span>

#include "tensor_memory.h"

namespace snn {
namespace {

using Arguments = std::span<const c10::IValue>;

c10::StorageImpl* storage_of(const Tensor& tensor) {
  return tensor.defined() && tensor.has_storage() ? tensor.storage().unsafeGetStorageImpl()
                                                  : nullptr;
}

int64_t counted_version(const Tensor& tensor) {
  return tensor.is_inference() ? 0 : version_of(tensor).second;
}

// Calls `visit` with each tensor among an operator's arguments or results.
template <class Visit>
void for_each_tensor(Arguments values, const Visit& visit) {
  for (const c10::IValue& value : values) {
    if (value.isTensor() && value.toTensor().defined()) visit(value.toTensor());
    if (value.isList()) for_each_tensor(value.toListRef(), visit);
  }
}

// Whether an operator replaces every value of its first argument.
bool overwrites(std::string_view name) {
  return name == "copy_" || name == "zero_" || name == "fill_" || name == "uniform_" ||
         name == "normal_" || name == "bernoulli_";
}

bool only_copies(std::string_view name) {
  return name == "stack" || name == "cat" || name == "clone" || name == "contiguous" ||
         name == "to" || name == "copy_" || name == "reshape";
}

// The arguments whose values flow into an operator's result. Others give only a shape or a dtype.
Arguments operands_of(std::string_view name, Arguments arguments) {
  if (arguments.empty() || name.ends_with("_like") || name.starts_with("new_")) return {};
  if (name.ends_with("_as") || name == "to") return arguments.first(1);
  return overwrites(name) ? arguments.subspan(1) : arguments;
}

}  // namespace

// One thread's RecordFunction callback, and the lineages that it serves.
class OperatorWatcher {
 public:
  static inline thread_local OperatorWatcher* current = nullptr;  // null again as the thread ends
  static inline thread_local int pauses = 0;

  static OperatorWatcher& of_this_thread() {
    thread_local OperatorWatcher watcher;
    return watcher;
  }

  OperatorWatcher(const OperatorWatcher&) = delete;
  OperatorWatcher& operator=(const OperatorWatcher&) = delete;
  ~OperatorWatcher() { current = nullptr; }

  void serve(Lineage& lineage) {
    const auto is_it = [&](const auto& known) { return known.lock().get() == &lineage; };
    if (std::ranges::none_of(lineages_, is_it)) lineages_.push_back(lineage.weak_from_this());
    update();
  }

  template <class Visit>
  void for_each_lineage(const Visit& visit) {
    for (const auto& known : lineages_) {
      if (const auto lineage = known.lock()) visit(*lineage);
    }
  }

  // Operators cost nothing extra unless there is something to follow.
  void update() {
    std::erase_if(lineages_, [](const auto& known) {
      const auto lineage = known.lock();
      return !lineage || lineage->empty();
    });
    const bool wanted = pauses == 0 && !lineages_.empty();
    if (wanted != enabled_) wanted ? at::reenableCallback(handle_) : at::disableCallback(handle_);
    enabled_ = wanted;
  }

 private:
  // What one lineage has seen among the operands of the outermost operator.
  struct Seen {
    std::shared_ptr<Lineage> lineage;
    std::optional<Lineage::Origin> origin;
    bool detached = false;
  };

  OperatorWatcher() {
    const auto enter = [](const at::RecordFunction& call) -> std::unique_ptr<at::ObserverContext> {
      if (current && current->depth_++ == 0) current->before(call);
      return nullptr;
    };
    const auto leave = [](const at::RecordFunction& call, at::ObserverContext* /*context*/) {
      if (!current || current->depth_ == 0) return;
      if (--current->depth_ == 0) current->after(call);
    };
    handle_ = at::addThreadLocalCallback(at::RecordFunctionCallback(enter, leave)
                                             .needsInputs(true)
                                             .needsOutputs(true)
                                             .scopes({at::RecordScope::FUNCTION}));
    current = this;
  }

  static std::string_view name_of(const at::RecordFunction& call) {
    const std::string_view name = call.name();
    return name.substr(name.rfind(':') + 1);
  }

  void before(const at::RecordFunction& call) {
    seen_.clear();
    const auto operands = operands_of(name_of(call), call.inputs());
    for_each_lineage([&](Lineage& lineage) {
      Seen& seen = seen_.emplace_back(Seen{lineage.shared_from_this(), {}});
      for_each_tensor(operands, [&](const Tensor& operand) {
        if (const auto origin = lineage.origin_of(operand)) {
          if (!seen.origin) seen.origin = origin;
          seen.origin->computed |= origin->computed || !only_copies(name_of(call));
          seen.origin->reordered |= origin->reordered || !operand.is_contiguous();
        }
        seen.detached |= lineage.is_detached(operand);
      });
    });
  }

  void after(const at::RecordFunction& call) {
    const std::string_view name = name_of(call);
    for (Seen& seen : std::exchange(seen_, {})) {
      if (seen.origin && seen.origin->operation.empty()) seen.origin->operation = name;
      for_each_tensor(call.outputs(), [&](const Tensor& result) {
        if (name == "detach" || name == "detach_" || (seen.detached && !seen.origin)) {
          seen.lineage->mark_detached(result);
        } else if (seen.origin) {
          if (result.is_floating_point() || result.is_complex())
            seen.lineage->mark(result, *seen.origin);
        } else if (overwrites(name)) {
          seen.lineage->unmark(result);
        }
      });
    }
    update();
  }

  at::CallbackHandle handle_;
  bool enabled_ = true;
  int depth_ = 0;  // operators call each other
  std::vector<std::weak_ptr<Lineage>> lineages_;
  std::vector<Seen> seen_;
};

Lineage::Pause::Pause() {
  if (OperatorWatcher::pauses++ == 0 && OperatorWatcher::current)
    OperatorWatcher::current->update();
}

Lineage::Pause::~Pause() {
  if (--OperatorWatcher::pauses == 0 && OperatorWatcher::current)
    OperatorWatcher::current->update();
}

void Lineage::start(const Tensor& output, const Module& producer) {
  mark(output, {&producer, ""});
  OperatorWatcher::of_this_thread().serve(*this);
}

void Lineage::start_state(const Tensor& state, const Module& owner) {
  mark(state, {&owner, "a read of its state", true});
  OperatorWatcher::of_this_thread().serve(*this);
}

void Lineage::start_input(const Tensor& input) {
  mark(input, {nullptr, ""});
  OperatorWatcher::of_this_thread().serve(*this);
}

std::optional<Lineage::Origin> Lineage::origin_of(const Tensor& tensor) const {
  if (is_detached(tensor)) return std::nullopt;
  const std::scoped_lock lock(mutex_);
  const auto found = marks_.find(storage_of(tensor));
  return found == marks_.end() ? std::nullopt : std::optional(found->second.origin);
}

bool Lineage::is_detached(const Tensor& tensor) const {
  const std::scoped_lock lock(mutex_);
  return detached_.contains(tensor.unsafeGetTensorImpl());
}

bool Lineage::empty() const {
  const std::scoped_lock lock(mutex_);
  return marks_.empty();
}

// A view has the mark of its storage already.
void Lineage::mark(const Tensor& tensor, const Origin& origin) {
  if (!storage_of(tensor)) return;
  const std::scoped_lock lock(mutex_);
  marks_.try_emplace(storage_of(tensor), Mark{tensor.storage().getWeakStorageImpl(), origin});
  detached_.erase(tensor.unsafeGetTensorImpl());
}

void Lineage::mark_detached(const Tensor& tensor) {
  const std::scoped_lock lock(mutex_);
  if (!marks_.contains(storage_of(tensor))) return;
  detached_.try_emplace(tensor.unsafeGetTensorImpl(), tensor.getIntrusivePtr());
}

// For a tensor whose values have all been replaced by ones without a lineage.
void Lineage::unmark(const Tensor& tensor) {
  if (!storage_of(tensor) || tensor.nbytes() < tensor.storage().nbytes()) return;
  const std::scoped_lock lock(mutex_);
  marks_.erase(storage_of(tensor));
}

void Lineage::clear() {
  const std::scoped_lock lock(mutex_);
  if (!marks_.empty()) marks_.clear();
  if (!detached_.empty()) detached_.clear();
  scored_.clear();
}

void Lineage::note_call(const Module& module, const NamedInputs& inputs,
                        const std::vector<Tensor>& outputs, const Tape* tape) {
  if (!OperatorWatcher::current) return;
  OperatorWatcher::current->for_each_lineage([&](Lineage& lineage) {
    if (tape && &tape->lineage() == &lineage) return;
    for (const auto& [name, input] : inputs) {
      auto origin = lineage.origin_of(input);
      if (!origin) continue;
      origin->operation = module.label() + ", which this BPTT rule does not cover";
      origin->computed = true;
      for (const Tensor& output : outputs) lineage.mark(output, *origin);
    }
  });
}

void Lineage::note_loss(const Tensor& outputs, const Tensor& gradient) {
  if (!OperatorWatcher::current) return;
  OperatorWatcher::current->for_each_lineage([&](Lineage& lineage) {
    constexpr size_t kKept = 16;  // a loss may be taken at every step, only to be shown
    const std::scoped_lock lock(lineage.mutex_);
    if (lineage.scored_.size() == kKept) lineage.scored_.erase(lineage.scored_.begin());
    lineage.scored_.push_back(
        {outputs, gradient, counted_version(outputs), counted_version(gradient)});
  });
}

std::optional<std::pair<Tensor, int64_t>> Lineage::outputs_behind(const Tensor& gradient) const {
  const std::scoped_lock lock(mutex_);
  for (const Scored& scored : scored_) {
    if (scored.gradient.is_same(gradient) && scored.gradient_version == counted_version(gradient) &&
        scored.outputs_version == counted_version(scored.outputs)) {
      return std::pair(scored.outputs, scored.outputs_version);
    }
  }
  return std::nullopt;
}

}  // namespace snn
