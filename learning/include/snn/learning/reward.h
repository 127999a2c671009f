#pragma once

#include "snn/learning/local_rule.h"

// Reward-modulated STDP. For a synapse, a is the arriving presynaptic spike and x its trace; s is
// the postsynaptic spike and y its trace. A reward that is NaN or infinite is refused.
namespace snn {

template <class Self>
struct ModulatedOptions : LocalRuleOptions<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<double> lr{this, "lr", 0.01, "learning rate"};
  Option<double> a_plus{this, "a_plus", 1, "eligibility gained for pre before post"};
  Option<double> a_minus{this, "a_minus", 1, "eligibility lost for post before pre"};
  Option<double> reward{this, "reward", 0, "constant reward, given after every step"};
};

struct MSTDPOptions : ModulatedOptions<MSTDPOptions> {};

/// Florian (2007): w += lr R (a_plus x s - a_minus a y), for the spikes of the last step.
class MSTDP : public LocalRuleOf<MSTDP, MSTDPOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

  /// Gives a reward R for the step just taken: one number, or one for each sample.
  void reward(double reward);
  void reward(const Tensor& rewards);

 private:
  void update() override { reward(options.reward()); }
  SignalPtr rewards_, rewarded_;
};

struct MSTDPETOptions : ModulatedOptions<MSTDPETOptions> {
  Optional<double> decay{this, "decay", unset, "decay factor of the eligibility trace, per step",
                         between(0, 1)};
  Optional<double> tau{this, "tau", unset,
                       "time constant of the eligibility trace, ms; 25 unless decay is given",
                       above(0)};
};

/// The same with an eligibility trace, e <- decay e + a_plus x s - a_minus a y, so that a reward
/// may come at any later time before `reset_state`: w += lr R e.
class MSTDPET : public LocalRuleOf<MSTDPET, MSTDPETOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

  void reward(double reward);
  void reward(const Tensor& rewards);

  /// `[B, weight...]`; undefined before the first step.
  Tensor eligibility;

 private:
  bool declare_state();
  void observe() override;
  void update() override { reward(options.reward()); }
  bool declared_ = declare_state();
};

struct RSTDPOptions : LocalRuleOptions<RSTDPOptions> {
  Option<int64_t> neurons_per_class{
      this, "neurons_per_class", 1,
      "size of the group of neighbouring neurons that stands for a class", at_least(1)};
  Option<double> a_plus{this, "a_plus", 1e-3,
                        "potentiation rate: scales post spike times pre trace"};
  Option<double> a_minus{this, "a_minus", 1e-4,
                         "depression rate: scales pre spike times post trace"};
  Optional<double> baseline_tau{
      this, "baseline_tau", unset,
      "potentiate by the pre trace less its running mean, which has this time constant, ms",
      above(0)};
  Optional<double> anneal_ms{this, "anneal_ms", unset,
                             "both rates fall as 1 / (1 + time of learning / this)", above(0)};
};

/// BIDL's R-STDP, supervised through `set_target`: w += R (a_plus x s - a_minus a y). A neuron's
/// reward R is 1 for the target class and otherwise 0, minus the fraction of its class that fired
/// in this step. A neuron that never fires never learns; `homeostasis` with a `target_rate`
/// prevents that.
///
/// With `baseline_tau` it is a covariance rule: x becomes x - <x>. What all inputs have in common
/// then no longer drowns what tells the classes apart.
class RSTDP : public LocalRuleOf<RSTDP, RSTDPOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

  /// The last step's reward `[B, neurons]`.
  Tensor last_reward() const { return reward_ ? reward_->tensor()[0].clone() : Tensor(); }

 private:
  bool declare_state();
  void update() override;
  Signal& above_baseline(Signal& trace);

  SignalPtr reward_, rewarded_, centred_;
  Tensor baseline_;
  int64_t lessons_ = 0;  // steps with a target
  bool declared_ = declare_state();
};

}  // namespace snn
