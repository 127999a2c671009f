#pragma once

#include "snn/core/communicator.h"
#include "snn/core/module.h"

namespace snn {

namespace detail {
class FusedNorm;
}

struct BatchNormOptions : Options<BatchNormOptions> {
  BatchNormOptions() = default;
  BatchNormOptions(int64_t features) { num_features(features); }

  Option<int64_t> num_features{this, "num_features", required, "number of channels or neurons",
                               at_least(1)};
  Option<double> eps{this, "eps", 1e-5, "added to the variance", above(0)};
  Option<double> momentum{this, "momentum", 0.1,
                          "weight of each update in the running statistics; 0 averages all updates",
                          between(0, 1)};
  Option<bool> over_time{
      this, "over_time", false,
      "train with one mean and variance over steps and batch, not with each step's own"};
  Optional<double> scale{
      this, "scale", unset,
      "where the weight starts; else 1. With over_time, the threshold makes it tdBN"};
};

/// Batch norm over the first axis of a sample: y = (x - mean) / sqrt(var + eps) * weight + bias.
/// In training each step is normalised by its own statistics, or with `over_time` the whole
/// sequence by one set. They update the running statistics, which eval mode uses. As a neuron's
/// `norm` option it acts on the membrane instead of the current. Statistics stay float32 in a
/// 16-bit network.
class BatchNormImpl : public Configured<BatchNormImpl, BatchNormOptions> {
 public:
  explicit BatchNormImpl(const BatchNormOptions& options);

  Tensor weight, bias, running_mean, running_var, num_batches_tracked;

  /// Adaptation, a mode that overrides train and eval: it normalises by the running statistics and
  /// keeps updating them. It needs no labels, and works at batch 1 and in a frozen network.
  void set_adapting(bool on) { adapting_ = on; }
  bool adapting() const { return adapting_ != 0; }
  /// Takes batch statistics over these ranks, which must then run and backpropagate together; null
  /// ends that. Each rank's loss is the mean over its own samples, and the ranks' gradients are to
  /// be averaged in proportion to their samples.
  void sync_over(std::shared_ptr<Communicator> ranks) { ranks_ = std::move(ranks); }
  /// The steps `[B]` that each sample of the next calls really has. A norm `over_time` leaves the
  /// padding after them out of its statistics. An undefined tensor ends that.
  void set_lengths(Tensor lengths) { lengths_ = std::move(lengths); }
  void reset_parameters();
  void train(bool on = true) override;

 protected:
  void refresh() override { folded_versions_.clear(); }
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return is_affine(); }
  bool reads_rows_once() const override { return true; }
  bool needs_whole_sequence() const override { return options.over_time() && uses_batch(); }
  OptionChange option_change(const std::string& option) const override {
    return option == "scale" ? OptionChange::refused : OptionChange::applies;
  }

 private:
  friend class NeuronImpl;
  friend detail::FusedNorm;

  using Backward = std::function<Tensor(const Tensor&)>;
  struct Normalised {
    Tensor output;
    Tensor mean, inverse_std;  // of the batch, where that is used
  };

  /// Whether it is a fixed map at present, y = scale * x + shift.
  bool is_affine() const { return !is_training() && !adapting(); }
  bool uses_batch() const { return is_training() && !adapting(); }
  /// One step `[B, ...]` of a membrane. If `backward` is given, it gets the step's backward pass.
  Tensor normalise(const Tensor& given, Backward* backward);
  /// The same for any rows `[R, ...]` that share their statistics.
  Normalised normalise_rows(const Tensor& rows, Backward* backward);
  /// The mean and the mean square of each channel over all ranks, and the number of their values.
  std::tuple<Tensor, Tensor, double> moments(const Tensor& x) const;
  /// Both are `[steps, channels]`.
  void compare_steps(const Tensor& means, const Tensor& inverse_stds, int64_t values_per_step);
  void warn_if_steps_differ();
  [[noreturn]] void refuse_single_sample() const;
  void expect_fit_for_membrane() const;
  /// `prepare`, also for a neuron, which keeps the time for its norm.
  void bind(const Shape& input, bool new_sample);
  void fold_on_host();
  void fold_tensors();
  void process_fused(const SignalPtr& input, const SignalPtr& output, int64_t segments,
                     int64_t repeats, bool record, bool check);
  void process_padded(const SignalPtr& input, const SignalPtr& output, bool record);
  double count_step();
  void adapt(const Tensor& x);

  int64_t adapting_ = 0;
  int64_t sequences_ = 0;  // seen in training, to check only some of them
  std::shared_ptr<Communicator> ranks_;
  Tensor lengths_;
  Tensor steps_differ_;   // a finding that has not been read yet
  Tensor scale_, shift_;  // on a native placement, padded as a NeuronPass::Table is
  std::vector<std::pair<const void*, int64_t>> folded_versions_;  // of what those are made from
};
TORCH_MODULE(BatchNorm);

/// Calls `set_adapting` on every norm inside `module`.
void adapt_norms(torch::nn::Module& module, bool on = true);
/// Calls `sync_over` on every norm inside `module`.
void sync_norms(torch::nn::Module& module, const std::shared_ptr<Communicator>& ranks);

}  // namespace snn
