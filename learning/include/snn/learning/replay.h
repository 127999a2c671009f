// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/learning/batches.h"
#include "snn/learning/rule.h"

namespace snn {

struct ReplayOptions : Options<ReplayOptions> {
  Option<int64_t> per_class{this, "per_class", 20, "examples that it keeps of each class",
                            between(1, 1 << 20)};
  Option<int64_t> samples{this, "samples", 8, "kept examples that join each batch",
                          between(1, 1 << 20)};
  Optional<std::string> head{this, "head", unset,
                             "the layer of a Sequential whose input is kept; else the first that "
                             "learns"};
};

/// A small memory that keeps other rules from forgetting. Of each class it holds a uniform random
/// sample of all that it has seen. It keeps the input of the head, the layers that learn, so a
/// replayed example costs no pass through the frozen ones before it.
///
/// The `Trainer` mixes each batch if a `Replay` is among its rules. By hand:
///
///     const Batch mixed = replay.mix(batch);
///     bptt.backward(cross_entropy(replay.head().run(mixed.input), mixed.labels).gradient);
class Replay : public Rule {
 public:
  using Options = ReplayOptions;

  explicit Replay(torch::nn::Module& network, const Options& given = {});
  template <class Impl>
  explicit Replay(const torch::nn::ModuleHolder<Impl>& network, const Options& given = {})
      : Replay(*network.ptr(), given) {}

  /// Runs a batch up to the head, and remembers it. Returns the head's input for those samples and
  /// then for recalled ones, of which all classes have an equal share.
  Batch mix(const Batch& batch);
  /// The same modules as in the network, not copies.
  Module& head() const { return *head_; }

  Description describe() const override;

  const Options options;

 private:
  void check_front() const;
  /// Rows of `examples_`, as `class * per_class + place`.
  std::vector<int64_t> recall() const;
  void remember(const Tensor& example, int64_t label);

  std::shared_ptr<Module> front_, head_;  // the first is null if the head is the whole network
  std::optional<std::string> first_of_head_;
  Tensor examples_;  // `[classes, per_class, T, ...]`, on the CPU
  Tensor seen_;      // `[classes]`
  int64_t stream_, batches_ = 0;
};

}  // namespace snn
