#include "experiment/spike_statistics.h"

#include <cstring>

#include "snn/core/distributed.h"

namespace snn {
namespace {

constexpr int64_t kMostBins = 512;
// A bin from before it followed the population. Any sum with one stays negative.
constexpr int64_t kUnknownBin = -(int64_t{1} << 50);

// The shortest power of two in which so many steps fit the bins.
int64_t bin_length(int64_t steps) {
  return static_cast<int64_t>(
      std::bit_ceil(static_cast<uint64_t>((steps + kMostBins - 1) / kMostBins)));
}

}  // namespace

SpikeStatistics::SpikeStatistics(Module& population) : population_(&population), bins_(kMostBins) {
  if (population.part()) neurons_.resize(population.part()->size());
  population.attach(this);
}

SpikeStatistics::~SpikeStatistics() { population_->detach(this); }

void SpikeStatistics::stepped(Module& /*module*/, const SignalPtr& output) {
  if (output->native()) return count(*output);
  waiting_.push_back(output->tensor().narrow(1, 0, 1) != 0);
}

void SpikeStatistics::fetch() {
  if (waiting_.empty()) return;
  Signal host(at::cat(std::exchange(waiting_, {})).cpu(), {});
  count(host);
}

void SpikeStatistics::count(Signal& spikes) {
  neurons_.resize(spikes.width());
  for (; bin_steps_ * kMostBins < steps_ + spikes.steps(); bin_steps_ *= 2) {
    for (int64_t k = 0; k < kMostBins; ++k)
      bins_[k] = 2 * k < kMostBins ? bins_[2 * k] + bins_[2 * k + 1] : 0;
  }
  for (int64_t t = 0; t < spikes.steps(); ++t, ++steps_) {
    const auto row = spikes.events()[t * spikes.batch()];
    bins_[steps_ / bin_steps_] += row.count;
    for (int32_t e = 0; e < row.count; ++e) {
      Neuron& neuron = neurons_[row.index[e]];
      if (neuron.spikes++ == 0) neuron.first_step = neuron.last_step = steps_;
      const int64_t interval = steps_ - std::exchange(neuron.last_step, steps_);
      neuron.squared_intervals += interval * interval;
    }
  }
}

void SpikeStatistics::restart() {
  std::ranges::fill(neurons_, Neuron{});
  first_counted_ = steps_;
}

Tensor SpikeStatistics::all_neurons() const {
  Tensor own = at::empty({std::ssize(neurons_), 4}, at::kLong);
  if (own.numel()) std::memcpy(own.mutable_data_ptr(), neurons_.data(), own.nbytes());
  const auto& part = population_->part();
  if (!part) return own;
  Tensor all =
      at::zeros({part->whole, 4}, at::kLong).index_copy_(0, at::tensor(part->ids, at::kLong), own);
  part->communicator->sum(all);
  return all;
}

Tensor SpikeStatistics::all_bins() const {
  Tensor bins = at::tensor(bins_, at::kLong).slice(0, 0, (steps_ + bin_steps_ - 1) / bin_steps_);
  if (population_->part()) population_->part()->communicator->sum(bins);
  return bins;
}

Value SpikeStatistics::save() const {
  const Tensor neurons = all_neurons(), bins = all_bins();
  return Value::Dict{{"first_step", first_counted_}, {"neurons", neurons}, {"bins", bins}};
}

void SpikeStatistics::load(const Value* saved, int64_t steps) {
  steps_ = first_counted_ = steps;
  bin_steps_ = bin_length(steps);
  const auto& part = population_->part();
  const bool keeps_bins = !part || part->communicator->rank() == 0;
  if (!saved && keeps_bins)
    std::fill_n(bins_.begin(), (steps + bin_steps_ - 1) / bin_steps_, kUnknownBin);
  if (!saved) return;
  Tensor neurons = saved->at("neurons").tensor().to(at::kLong);
  const Tensor bins = saved->at("bins").tensor().to(at::kLong).reshape(-1);
  if (neurons.dim() != 2 || neurons.size(1) != 4 || (part && neurons.size(0) != part->whole) ||
      bins.numel() > kMostBins) {
    throw FileError("the spike statistics of ", population_->label(), " are damaged");
  }
  neurons = (part ? part->select(neurons) : neurons).contiguous();
  neurons_.resize(neurons.size(0));
  if (neurons.numel()) std::memcpy(neurons_.data(), neurons.const_data_ptr(), neurons.nbytes());
  if (keeps_bins) std::copy_n(bins.const_data_ptr<int64_t>(), bins.numel(), bins_.begin());
  first_counted_ = saved->at("first_step").as<int64_t>();
}

SpikeStatistics::Summary SpikeStatistics::summary() const {
  const Tensor neurons = all_neurons(), bins = all_bins();
  const double seconds = population_->dt() / 1000;  // of a step
  Summary summary;
  summary.first_step = first_counted_;
  std::vector<double> cvs;
  for (int64_t n = 0; n < neurons.size(0); ++n) {
    const int64_t* row = neurons.const_data_ptr<int64_t>() + 4 * n;
    const Neuron neuron{row[0], row[1], row[2], row[3]};
    if (neuron.spikes < 3) continue;
    const auto intervals = static_cast<double>(neuron.spikes - 1);
    const double mean = static_cast<double>(neuron.last_step - neuron.first_step) / intervals;
    const double variance = static_cast<double>(neuron.squared_intervals) / intervals - mean * mean;
    cvs.push_back(std::sqrt(std::max(variance, 0.0)) / mean);
  }
  if (!cvs.empty())
    summary.cv_isi = std::accumulate(cvs.begin(), cvs.end(), 0.0) / static_cast<double>(cvs.size());
  summary.cvs = at::tensor(cvs, at::kDouble);
  const auto counted = static_cast<double>(std::max<int64_t>(steps_ - first_counted_, 1));
  summary.rates = neurons.select(1, 0).to(at::kDouble) / (counted * seconds);
  for (int64_t k = 0; k < bins.numel() && neurons.size(0) > 0; ++k) {
    if (bins.const_data_ptr<int64_t>()[k] < 0) continue;
    const auto length = static_cast<double>(std::min(bin_steps_, steps_ - k * bin_steps_));
    summary.times.push_back((static_cast<double>(k * bin_steps_) + length / 2) * population_->dt());
    summary.bin_rates.push_back(static_cast<double>(bins.const_data_ptr<int64_t>()[k]) /
                                (static_cast<double>(neurons.size(0)) * length * seconds));
  }
  return summary;
}

}  // namespace snn
