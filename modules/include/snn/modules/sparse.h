#pragma once

#include "snn/modules/connection.h"

namespace snn {
namespace detail {

/// Short-term plasticity (Tsodyks and Markram 1997), as NEST's tsodyks2_synapse. Between spikes, u
/// decays to 0 and x recovers to 1. At a spike, u <- u + use (1 - u), the target gets weight u x,
/// and x <- x - u x.
///
///     SparseOptions(80, 20).probability(0.1).short_term({{0.5, 800, 0}})
struct ShortTermOptions : Options<ShortTermOptions> {
  ShortTermOptions() = default;
  ShortTermOptions(double share, double recovery, double facilitation) {
    use(share).tau_recovery(recovery).tau_facilitation(facilitation);
  }

  Option<double> use{this, "use", 0.5, "share of the resources that a first spike takes, U",
                     between(0, 1)};
  Option<double> tau_recovery{this, "tau_recovery", 800, "time constant of x, ms", at_least(0)};
  Option<double> tau_facilitation{this, "tau_facilitation", 0, "time constant of u, ms",
                                  at_least(0)};
};

}  // namespace detail

/// Stores only the synapses that exist, ordered by source, delay and target. Each takes 4 bytes, 4
/// more unless they share their weight, and 2 more with a delay of its own. `weight` and `delay`
/// are vectors in that order.
class SparseConnection : public ConnectionLayerImpl {
 public:
  /// The synapses of source j are those from `offsets[j]` to `offsets[j + 1]`.
  Tensor offsets;
  /// The target of each synapse.
  Tensor targets;
  /// The source of each synapse, worked out from `offsets`.
  Tensor sources() const;

  std::optional<Shape> input_shape() const override { return in_; }
  std::optional<Shape> output_shape() const override { return whole_targets_; }
  Tensor target_of_weights() const override { return targets.to(torch::kInt64); }
  Tensor correlate(const Tensor& axons, const Tensor& currents) const override;
  Tensor transmit(const Tensor& axons, const Tensor& weights) const override;
  Division division_of(const std::string& name) const override;
  void visit_synapses(const std::function<void(int64_t, uint64_t)>& visit) const override;

 protected:
  /// One synapse of a target: its source, and its place in the options' tensors.
  struct Afferent {
    int64_t source, position;
  };
  using Afferents = std::function<void(int64_t target, std::vector<Afferent>&)>;
  /// `wire`, given the synapses of each target and about how many there are in all.
  void wire_sparse(int64_t in, int64_t out, double synapses, const Afferents& afferents);

  Shape bind_sources(const Shape& sources) override;
  Tensor apply_weights(const Tensor& sources, const Tensor& weights) const override;
  Tensor apply_transposed(const Tensor& targets, const Tensor& weights) const override;
  Tensor outer(const Tensor& sources, const Tensor& targets) const override;
  Fan from_source(int64_t source) override;
  Fan to_target(int64_t target) override;
  Fan with_delay(const Fan& fan, int64_t steps) override;
  void redraw_delays() override;
  OptionChange option_change(const std::string& option) const override;

 private:
  friend class OneToOneImpl;
  friend class SparseImpl;
  friend detail::RangedSynapses;

  /// How `wire_sparse` is to call its function, and what that gives.
  struct Drawing {
    bool in_parallel = false;  ///< any thread may call it, and each position is the source
    bool repeats = false;      ///< a source may be drawn again for one target
  };
  void wire_sparse(int64_t in, int64_t out, double synapses, const Afferents& afferents,
                   Drawing how);
  void draw_synapses(const Tensor& starts, const Tensor& ends, const Tensor& positions,
                     bool repeats);
  void add_short_term(const std::optional<detail::ShortTermOptions>& options);
  bool shares_weight() const override;
  virtual bool wants_shared_weight() const { return false; }
  std::shared_ptr<detail::Ranged> ranged() override;
  void finish_wiring() override;
  void keep(Tensor& member, const std::string& name, const Tensor& value);
  void keep_weights(const Tensor& old_offsets, const Tensor& old_targets,
                    const Tensor& old_weights);
  void check_wiring() const;
  void bind_wiring();
  void index_by_target();
  void index_for_kernels();

  int64_t in_ = 0, out_ = 0, whole_targets_ = 0;
  bool listed_ = false;   // whether a synapse's two ends may not be enough to draw it again
  bool unwired_ = false;  // it has no synapses until `finish_wiring`, or a load
  const int64_t* offsets_ = nullptr;
  const int32_t* targets_ = nullptr;
  Tensor host_offsets_, host_targets_;
  std::array<std::pair<const void*, int64_t>, 3> verified_;
  Tensor sources_;                             // of each synapse, for tensor operations
  Tensor axons_, by_target_, target_offsets_;  // for the kernels: its axon, and the order by target

  std::shared_ptr<detail::RangedSynapses> ranged_;
  // Where each delay begins among a source's synapses, and where that table is for each source. It
  // is made at the source's first spike.
  std::vector<int32_t> delay_starts_;
  std::vector<int64_t> delay_tables_;
  int64_t fan_source_ = 0;  // of the last `from_source`

  // The synapses by target, made when a rule first asks.
  std::vector<int64_t> afferent_offsets_, afferent_slots_;
  std::vector<int32_t> afferent_sources_;
};

struct SparseOptions : ConnectionOptions<SparseOptions> {
  SparseOptions() = default;
  SparseOptions(int64_t in, int64_t out) { in_features(in).out_features(out); }

  Option<int64_t> in_features{this, "in_features", required, "number of sources",
                              between(1, 1 << 30)};
  Option<int64_t> out_features{this, "out_features", required, "number of targets",
                               between(1, 1 << 30)};
  Optional<double> probability{this, "probability", unset, "probability that each synapse exists",
                               between(0, 1)};
  Optional<int64_t> in_degree{this, "in_degree", unset,
                              "instead of probability: distinct sources per target", at_least(0)};
  Optional<int64_t> total{
      this, "total", unset,
      "instead of probability: number of synapses, each between two neurons drawn at random",
      at_least(0)};
  Optional<Values> synapses{
      this, "synapses", unset,
      "instead of probability: [source, target] pairs; a pair may repeat, for parallel synapses"};
  Optional<Shape> source_range{this, "source_range", unset,
                               "[begin, end): draw from these sources only", at_least(0)};
  Option<bool> autapses{this, "autapses", true, "let source i reach target i"};
  Option<bool> allow_autapses{
      this, "allow_autapses", true,
      "the same, but as in NEST: on an edge between two populations it becomes true"};
  Option<bool> shared_weight{
      this, "shared_weight", false,
      "store the option weight once for all synapses, while they do not learn"};
  Optional<detail::ShortTermOptions> short_term{this, "short_term", unset,
                                                "short-term depression and facilitation"};
};

/// A sparse connection, drawn at random or listed. With a list, a tensor of weights or delays in
/// the options follows the list's order.
///
///     Sparse link(SparseOptions(4000, 4000).probability(0.02).weight(1.62));
class SparseImpl : public Configured<SparseImpl, SparseOptions, SparseConnection> {
 public:
  explicit SparseImpl(const SparseOptions& given);

 protected:
  void wire() override;

 private:
  void wire_listed();
  void wire_drawn();
  void join(bool to_itself) override;
  bool wants_shared_weight() const override { return options.shared_weight(); }
};
TORCH_MODULE(Sparse);

struct OneToOneOptions : ConnectionOptions<OneToOneOptions> {
  OneToOneOptions() = default;
  OneToOneOptions(int64_t size) { features(size); }

  Option<int64_t> features{this, "features", required, "neurons at each end", between(1, 1 << 30)};
  Optional<detail::ShortTermOptions> short_term{this, "short_term", unset,
                                                "short-term depression and facilitation"};
};

/// Source i to target i.
class OneToOneImpl : public Configured<OneToOneImpl, OneToOneOptions, SparseConnection> {
 public:
  explicit OneToOneImpl(const OneToOneOptions& given);

 protected:
  void wire() override;
};
TORCH_MODULE(OneToOne);

}  // namespace snn
