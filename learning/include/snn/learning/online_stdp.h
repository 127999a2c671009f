#pragma once

#include "snn/learning/local_rule.h"

// SPAIC's local learners. They differ from `STDP` and `MSTDP` in their timing: they pair the
// presynaptic spikes s of a step with the postsynaptic spikes o of the step before, and apply the
// result one step later. p is the trace of s, and q that of o. Products are summed over the batch.
namespace snn {

namespace detail {

/// Keeps the traces, and the spike pairing e = on_post o p + on_pre q s.
class LaggedRule : public LocalRule {
 protected:
  struct Pairing {
    double pre_decay, post_decay, pre_gain, post_gain, on_post, on_pre;
    bool nearest;
  };

  explicit LaggedRule(const Synapses& where);
  virtual Pairing pairing(double dt) const = 0;
  void observe() override;

  /// The previous step's pairing; undefined in the first step.
  Tensor due_;

 private:
  Tensor pre_trace_, post_trace_, late_spikes_, pairing_;
};

}  // namespace detail

struct OnlineSTDPOptions : Options<OnlineSTDPOptions> {
  Optional<std::string> connection{
      this, "connection", unset,
      "path of the connection, or of its layer; by default the last connection"};
  Option<double> potentiation{this, "potentiation", 0.01,
                              "potentiation rate: scales post spike times pre trace"};
  Option<double> depression{this, "depression", 1e-4,
                            "depression rate: scales pre spike times post trace"};
  Option<double> pre_decay{this, "pre_decay", std::exp(-0.05),
                           "decay factor of the presynaptic trace, per step", between(0, 1)};
  Option<double> post_decay{this, "post_decay", std::exp(-0.05),
                            "decay factor of the postsynaptic trace, per step", between(0, 1)};
  Option<bool> nearest{this, "nearest", false, "a spike sets its trace to 1 instead of adding 1"};
  Option<double> normalize{this, "normalize", 78.4,
                           "L1 norm to which each neuron's incoming weights are rescaled",
                           above(0)};
  Optional<int64_t> normalize_from{
      this, "normalize_from", unset,
      "step of a sample from which weights are normalised; by default never", at_least(0)};
};

/// w += potentiation o p - depression q s; then the normalisation, and a clip to [0, 1].
class OnlineSTDP : public detail::LaggedRule {
 public:
  using Options = OnlineSTDPOptions;

  explicit OnlineSTDP(torch::nn::Module& network, const OnlineSTDPOptions& options = {});
  template <class Impl>
  explicit OnlineSTDP(const torch::nn::ModuleHolder<Impl>& network,
                      const OnlineSTDPOptions& given = {})
      : OnlineSTDP(*network.ptr(), given) {}
  Description describe() const override { return describe_type(typeid(*this), options); }

  const OnlineSTDPOptions options;

 private:
  Pairing pairing(double dt) const override;
  void update() override;

  std::shared_ptr<void> bounds_;
};

struct OnlineRSTDPOptions : Options<OnlineRSTDPOptions> {
  Optional<std::string> connection{
      this, "connection", unset,
      "path of the connection, or of its layer; by default the last connection"};
  Option<double> lr{this, "lr", 0.1, "learning rate"};
  Option<double> pre_tau{this, "pre_tau", 20, "time constant of the presynaptic trace, ms",
                         above(0)};
  Option<double> post_tau{this, "post_tau", 20, "time constant of the postsynaptic trace, ms",
                          above(0)};
  Option<double> a_plus{this, "a_plus", 1, "what a spike adds to the presynaptic trace"};
  Option<double> a_minus{this, "a_minus", -1, "what a spike adds to the postsynaptic trace"};
  Optional<double> eligibility_tau{
      this, "eligibility_tau", unset,
      "time constant of the eligibility trace, ms; by default there is none", above(0)};
  Option<double> eligibility_scale{
      this, "eligibility_scale", 25,
      "a spike pairing enters the eligibility trace times dt / this, ms", above(0)};
  Optional<std::string> judge{
      this, "judge", unset,
      "population whose most active class is compared with the target, to give the reward"};
  Option<int64_t> neurons_per_class{this, "neurons_per_class", 1,
                                    "neurons for each class in the judge population", at_least(1)};
  Option<int64_t> window{this, "window", 1,
                         "steps over which the judge's spikes are counted for one reward",
                         at_least(1)};
  Option<double> reward{this, "reward", 1,
                        "reward when the judge's most active class is the target"};
  Option<double> punishment{this, "punishment", -1,
                            "reward when the judge's most active class is not the target"};
};

/// w += lr r e, where e = o p + q s. With an eligibility trace, w += lr dt r z instead, where
/// z <- exp(-dt / eligibility_tau) z + (dt / eligibility_scale) e.
///
/// Without a judge, the reward r is the last one set. With one, it is `reward` or `punishment`,
/// averaged over the batch, at the end of each window, and 0 in other steps.
class OnlineRSTDP : public detail::LaggedRule {
 public:
  using Options = OnlineRSTDPOptions;

  explicit OnlineRSTDP(torch::nn::Module& network, const OnlineRSTDPOptions& options = {});
  template <class Impl>
  explicit OnlineRSTDP(const torch::nn::ModuleHolder<Impl>& network,
                       const OnlineRSTDPOptions& given = {})
      : OnlineRSTDP(*network.ptr(), given) {}
  ~OnlineRSTDP() override;

  /// Holds for every step until the next call.
  void set_reward(double reward);
  void set_target(const Tensor& labels) override;
  using Rule::set_target;
  Description describe() const override { return describe_type(typeid(*this), options); }

  const OnlineRSTDPOptions options;

 private:
  class Judge;

  Pairing pairing(double dt) const override;
  void observe() override;
  void update() override;

  std::unique_ptr<Judge> judge_;
  Tensor eligibility_, labels_, verdict_;
  double reward_ = 0;
};

struct ClampAtResetOptions : Options<ClampAtResetOptions> {
  Optional<std::string> connection{
      this, "connection", unset,
      "path of the connection, or of its layer; by default the last connection"};
  Optional<double> w_min{this, "w_min", unset, "lower bound on the weights"};
  Optional<double> w_max{this, "w_max", unset, "upper bound on the weights"};
};

/// Clips a connection's weights at `reset_state`, and after each step of an optimiser or ZOSGD.
class ClampAtReset : public Rule {
 public:
  using Options = ClampAtResetOptions;

  ClampAtReset(torch::nn::Module& network, const ClampAtResetOptions& options);
  template <class Impl>
  ClampAtReset(const torch::nn::ModuleHolder<Impl>& network, const ClampAtResetOptions& given)
      : ClampAtReset(*network.ptr(), given) {}
  Description describe() const override { return describe_type(typeid(*this), options); }

  Description describe_within(torch::nn::Module& network) const override;

  const ClampAtResetOptions options;

 private:
  void was_reset(Module& module) override;
  void clip(const ConnectionLayerImpl& connection) const;

  const Module* connection_ = nullptr;
  std::shared_ptr<void> bounds_;
};

}  // namespace snn
