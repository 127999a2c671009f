// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/learning/rule.h"
#include "snn/modules/connection.h"

namespace snn {

struct PrototypesOptions : Options<PrototypesOptions> {
  Optional<std::string> connection{
      this, "connection", unset,
      "path of the Linear that gives the scores, or of its layer; by default the last connection"};
  Option<double> ridge{this, "ridge", 10,
                       "added to the diagonal of the features' scatter; a large one leaves the "
                       "nearest class mean",
                       above(0)};
  Option<double> correction{this, "correction", 1,
                            "how much of the distance that a class owes to having few examples is "
                            "forgiven; more favours new classes",
                            at_least(0)};
};

/// Streaming linear discriminant analysis (Hayes and Kanan 2020). A sample's features x are the
/// mean over time of what reaches a `Linear`. The rule keeps the mean mu_k and the count n_k of
/// each class, and the scatter S of all N samples about their class means. From those it sets
///
///     w_k = N P mu_k        b_k = -w_k . mu_k / 2 + correction tr(P S) / (2 n_k)
///
/// where P = (S + ridge I)^-1. The result does not depend on the order of the samples, so nothing
/// is forgotten. A sample costs a rank-one update, and is not kept. A class without an example is
/// never chosen, whatever its weights were.
///
///     net->run(example);
///     rule.teach(label);
///     net->reset_state();
class Prototypes : public Rule {
 public:
  using Options = PrototypesOptions;

  explicit Prototypes(torch::nn::Module& network, const Options& given = {});
  template <class Impl>
  explicit Prototypes(const torch::nn::ModuleHolder<Impl>& network, const Options& given = {})
      : Prototypes(*network.ptr(), given) {}

  /// Learns what has run since `reset_state`, or since the last call, as samples of the classes
  /// `[B]`. A class of -1 is skipped.
  void teach(const Tensor& labels);
  void teach(int64_t label);

  /// The classes that `learn` will teach.
  void set_target(const Tensor& labels) override { target_ = labels; }
  using Rule::set_target;
  void learn(Lesson& lesson) override;

  Description describe() const override { return describe_type(typeid(Prototypes), options); }
  Description describe_within(torch::nn::Module& network) const override;

  const Options options;

 private:
  void stepped(Module& module, const SignalPtr& output) override;
  void was_reset(Module& module) override;
  void was_divided(Module& module) override;
  void declare_statistic(const std::string& name, Tensor& member, int64_t columns);
  void add_example(const double* x, int64_t label);
  void write_weights() const;
  void warn_of_untaught_classes() const;

  ConnectionLayer link_;
  Tensor target_;
  Tensor sums_;  // `[B, features]`, over `summed_` steps
  int64_t summed_ = 0, last_step_ = 0;
  // Float64 on the CPU, so that millions of small updates add up.
  Tensor counts_, means_, precision_, directions_;  // n_k, mu_k, P and P mu_k
};

}  // namespace snn
