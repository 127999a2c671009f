#include "snn/learning/replay.h"

#include <torch/types.h>

#include "snn/core/sequential.h"
#include "tensor_memory.h"
#include "train/training_step.h"

namespace snn {
namespace {

bool has_learning_parameters(torch::nn::Module& member) {
  return std::ranges::any_of(spiking_modules(member), [](const auto& found) {
    return !found.second->frozen() && !found.second->parameters(false).empty();
  });
}

// The random numbers of a batch, and those of a class.
enum : int64_t { kRecalling, kRemembering };

// One of 0 to `count - 1`.
int64_t pick(const RandomBits& bits, int64_t count) {
  return static_cast<int64_t>((uint64_t{bits.word[1]} << 32 | bits.word[0]) % count);
}

}  // namespace

Replay::Replay(torch::nn::Module& network, const Options& given)
    : options(given),
      head_(std::dynamic_pointer_cast<Module>(network.weak_from_this().lock())),
      stream_(static_cast<int64_t>(new_random_stream().key)) {
  options.validate();
  if (!head_) throw Error("Replay needs a spiking network in a holder, such as a Sequential");
  declare("stream", stream_);
  declare("batches", batches_);
  declare("examples", examples_, Lifetime::progress);
  declare("seen", seen_, Lifetime::progress);

  const auto chain = std::dynamic_pointer_cast<SequentialImpl>(head_);
  if (!chain && options.head()) throw OptionError({"head"}, "needs a Sequential; leave it out");
  if (!chain || chain->size() == 0) return;
  const std::vector<std::string> names = chain->names();
  const auto first = std::ranges::find_if(names, [&](const std::string& name) {
    return options.head() ? name == *options.head()
                          : has_learning_parameters(find_module(*chain, name));
  });
  if (first == names.end()) {
    throw OptionError({"head"}, options.head() ? concat("no layer is named '", *options.head(), "'",
                                                        suggest(*options.head(), names))
                                               : "no layer learns; unfreeze one");
  }
  first_of_head_ = *first;
  if (first == names.begin()) return;
  front_ = chain->up_to(*std::prev(first));
  head_ = chain->starting_at(*first);
}

Description Replay::describe() const {
  return describe_type(typeid(Replay), Options(options).head(first_of_head_));
}

void Replay::check_front() const {
  if (!front_ || !has_learning_parameters(*front_)) return;
  throw Error("layers before '", *first_of_head_, "' learn, which would outdate what Replay has ",
              "kept of their output; freeze them, or name an earlier layer as its head");
}

Batch Replay::mix(const Batch& batch) {
  check_front();
  const Labels labels(batch);
  if (!labels.classes().defined() || labels.per_step())
    throw Error("Replay keeps examples by class; give one class for each sample");
  constexpr int64_t kMostClasses = 1 << 14;
  expect_class(labels.classes().max().item<int64_t>(), kMostClasses);
  const Tensor features = front_ ? run_steps(*front_, batch.input, {""})[""] : batch.input;
  const Tensor own = features.detach().to(at::kCPU, at::kFloat).transpose(0, 1);
  if (checked_lengths(batch, labels.size()).defined())
    throw ShapeError("Replay needs samples of one length; give them that, as TimeCrop does");
  if (examples_.defined() && examples_.sizes().slice(2) != own.sizes().slice(1)) {
    throw ShapeError("Replay holds examples of the steps and shape ", examples_.sizes().slice(2),
                     ", but gets ", own.sizes().slice(1), "; give all samples one length, and ",
                     "the transforms that the earlier ones had");
  }
  if (examples_.defined() && (!seen_.defined() || seen_.scalar_type() != at::kLong ||
                              seen_.sizes() != examples_.sizes().slice(0, 1) ||
                              examples_.size(1) != options.per_class())) {
    throw ShapeError("the memory that Replay has loaded, ", examples_.sizes(), ", is not one of ",
                     options.per_class(), " examples for each class; set per_class as it was");
  }
  if (!learning()) return {features, labels.classes()};

  const Tensor rows = at::tensor(recall(), at::kLong);
  Batch mixed{features, at::cat({labels.classes(), rows.floor_divide(options.per_class())})};
  if (rows.numel() > 0)
    mixed.input = at::cat({own, examples_.flatten(0, 1).index_select(0, rows)}).transpose(0, 1);
  mixed.input = upload(mixed.input, head_->placement().device);
  for (int64_t b = 0; b < labels.size(); ++b)
    remember(own[b], labels.classes().const_data_ptr<int64_t>()[b]);
  ++batches_;
  return mixed;
}

// The classes take turns, from one batch to the next too.
std::vector<int64_t> Replay::recall() const {
  if (!seen_.defined()) return {};
  const auto* seen = seen_.const_data_ptr<int64_t>();
  std::vector<int64_t> classes, rows;
  for (int64_t k = 0; k < seen_.numel(); ++k) {
    if (seen[k] > 0) classes.push_back(k);
  }
  const Random random{static_cast<uint64_t>(stream_)};
  for (int64_t i = 0; i < options.samples() && !classes.empty(); ++i) {
    const int64_t k = classes[(batches_ * options.samples() + i) % classes.size()];
    const int64_t kept = std::min(seen[k], options.per_class());
    rows.push_back(k * options.per_class() + pick(random.bits(batches_, kRecalling, i), kept));
  }
  return rows;
}

// Reservoir sampling: the n-th example of a class replaces another with probability per_class / n.
void Replay::remember(const Tensor& example, int64_t label) {
  const int64_t classes = examples_.defined() ? examples_.size(0) : 0;
  if (label >= classes) {
    const OrdinaryTensors guard;
    const Tensor more =
        at::zeros(Shape(example.sizes()).after({label + 1 - classes, options.per_class()}));
    const Tensor none = at::zeros({more.size(0)}, at::kLong);
    examples_ = classes > 0 ? at::cat({examples_, more}) : more;
    seen_ = classes > 0 ? at::cat({seen_, none}) : none;
  }
  const int64_t n = ++seen_.mutable_data_ptr<int64_t>()[label];
  const Random random{static_cast<uint64_t>(stream_)};
  const int64_t place =
      n <= options.per_class() ? n - 1 : pick(random.bits(n, kRemembering, label), n);
  if (place < options.per_class()) examples_[label][place].copy_(example);
}

SNN_REGISTER(rule_types(), Replay, "Replay",
             "a few examples of each class, which other rules see again with every batch");

}  // namespace snn
