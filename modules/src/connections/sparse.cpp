// How a sparse connection holds its synapses, and computes with them.
#include "snn/modules/sparse.h"

#include <cstring>
#include <numeric>

#include "connections/ranged_synapses.h"
#include "connections/short_term.h"
#include "determinism.h"
#include "device_kernels.h"
#include "internals.h"
#include "pool.h"
#include "tensor_memory.h"

namespace snn {
namespace {

bool has_one_value(const Tensor& values) {
  if (values.numel() < 2 || !values.is_cpu() || values.scalar_type() != at::kFloat) return false;
  if (values.stride(0) == 0) return true;
  const auto* first = values.const_data_ptr<float>();
  return values.is_contiguous() &&
         std::memcmp(first, first + 1, values.nbytes() - sizeof(float)) == 0;
}

}  // namespace

Module::OptionChange SparseConnection::option_change(const std::string& option) const {
  const bool wiring = option == "probability" || option == "in_degree" || option == "synapses" ||
                      option == "total" || option == "source_range" || option.ends_with("autapses");
  if (wiring) return OptionChange::needs_reset_parameters;
  const bool fixed =
      option.ends_with("features") || option == "shared_weight" || option == "short_term";
  return fixed ? OptionChange::refused : ConnectionLayerImpl::option_change(option);
}

void SparseConnection::add_short_term(const std::optional<detail::ShortTermOptions>& options) {
  if (options) short_term_ = std::make_shared<detail::ShortTerm>(*this, *options);
}

bool SparseConnection::shares_weight() const {
  return (wants_shared_weight() || Internals::sealed(*this)) && settings_.weight &&
         settings_.weight->is_scalar() && placement().native() && !observed() && !tape() &&
         !settings_.subtract_trace;
}

// A user's subclass may compute its currents in another way.
std::shared_ptr<detail::Ranged> SparseConnection::ranged() {
  const bool ours = typeid(*this) == typeid(SparseImpl) || typeid(*this) == typeid(OneToOneImpl);
  if (!ours || observed() || trace_ || mask.defined() || bias.defined()) return nullptr;
  if (!ranged_) ranged_ = std::make_shared<detail::RangedSynapses>(*this);
  return ranged_;
}

// How many synapses were drawn depends on the seed, so a load may change the tensors' lengths.
void SparseConnection::keep(Tensor& member, const std::string& name, const Tensor& value) {
  put(member, name, value);
  if (&member == &offsets) return;
  watch_tensor(name, member, {.resizable = true});
  declare({name, &member == &weight ? Lifetime::parameter : Lifetime::persistent,
           [&member] { return member.detach(); },
           [this, &member](const Tensor& loaded) {
             unwired_ &= loaded.is_alias_of(member);  // a move to a device is no load
             const OrdinaryTensors guard;
             if (&member == &weight && shares_weight() && has_one_value(loaded)) {
               return member.set_data(
                   loaded.detach().narrow(0, 0, 1).clone().expand(loaded.sizes()));
             }
             if (loaded.numel() != member.numel() || member.stride(0) == 0) {
               const Tensor room = at::empty(loaded.sizes(), member.options());
               if (room.is_cpu()) prefer_huge_pages(room.mutable_data_ptr(), room.nbytes());
               member.set_data(room.copy_(loaded.detach()));
               member.mutable_grad().reset();
               member.unsafeGetTensorImpl()->bump_version();
             } else if (loaded.const_data_ptr() != member.const_data_ptr()) {
               member.copy_(loaded.detach());
             }
           },
           [](const Tensor& loaded) {
             return loaded.dim() == 1 ? "" : concat("expected a vector, got ", loaded.sizes());
           }});
}

void SparseConnection::check_wiring() const {
  const int64_t count = weight.numel();
  const Tensor starts = offsets.cpu();
  bool whole = targets.numel() == count && starts[0].item<int64_t>() == 0 &&
               starts[in_].item<int64_t>() == count && starts.diff().min().item<int64_t>() >= 0;
  if (whole && count > 0) {
    const auto [lowest, highest] = targets.cpu().aminmax();
    whole = lowest.item<int64_t>() >= 0 && highest.item<int64_t>() < out_;
  }
  if (whole && has_synapse_delays()) {
    const Tensor delays = delay.cpu();
    whole = delays.numel() == count;
    const auto* start = starts.const_data_ptr<int64_t>();
    const auto* d = delays.const_data_ptr<int16_t>();
    std::atomic<bool> sorted = whole;
    cpu::parallel_for(whole ? in_ : 0, 1 + count / in_, [&](int64_t begin, int64_t end) {
      for (int64_t j = begin; j < end; ++j) {
        if (!std::is_sorted(d + start[j], d + start[j + 1])) sorted = false;
      }
    });
    whole = sorted;
  }
  if (!whole) {
    throw Error(label(), ": its weight, offsets, targets and delay do not describe one set of ",
                "synapses in order of source and delay; load them together, from a connection of ",
                "the same size");
  }
}

void SparseConnection::bind_wiring() {
  check_wiring();
  ranged_ = nullptr;
  delay_tables_.clear();
  delay_starts_.clear();
  afferent_offsets_.clear();
  sources_.reset();
  axons_.reset();
  host_offsets_ = offsets.cpu().contiguous();
  host_targets_ = targets.cpu().contiguous();
  offsets_ = host_offsets_.const_data_ptr<int64_t>();
  targets_ = host_targets_.const_data_ptr<int32_t>();
}

Shape SparseConnection::bind_sources(const Shape& sources) {
  expect_input(in_, sources);
  const std::array versions = {version_of(offsets), version_of(targets), version_of(delay)};
  if (versions != verified_ || weight.numel() != targets.numel()) bind_wiring();
  verified_ = versions;
  if (device::can_launch<device::SparseSums>(placement().queue())) {
    if (!axons_.defined()) index_for_kernels();
  } else if (!placement().native() && !sources_.defined()) {
    sources_ = this->sources();
  }
  return out_;
}

// 8 more bytes a synapse on the device. The host's index is let go, since few rules need it there.
void SparseConnection::index_for_kernels() {
  if (std::max(targets.numel(), in_ * (max_delay() - min_delay() + 1)) > INT32_MAX) {
    throw Error(label(), " has over 2^31 synapses, or sources times delays, which is more than ",
                "its GPU kernels index; split it into several connections");
  }
  Tensor axons = at::repeat_interleave(host_offsets_.diff());
  if (has_synapse_delays()) axons += (delay.cpu().to(at::kLong) - min_delay()) * in_;
  index_by_target();
  const auto on_device = [this](const Tensor& index, torch::Dtype dtype) {
    return index.to(dtype).to(placement().device);
  };
  by_target_ = on_device(at::tensor(std::exchange(afferent_slots_, {})), at::kInt);
  target_offsets_ = on_device(at::tensor(std::exchange(afferent_offsets_, {})), at::kLong);
  afferent_sources_ = std::vector<int32_t>();
  axons_ = on_device(axons, at::kInt);
}

Division SparseConnection::division_of(const std::string& name) const {
  return {0, name == "offsets" || name == "targets" ? Division::wiring : Division::by_synapse};
}

void SparseConnection::visit_synapses(const std::function<void(int64_t, uint64_t)>& visit) const {
  check_wiring();
  const Tensor starts = offsets.cpu(), ends = targets.cpu(),
               delays = delay.defined() ? delay.cpu() : Tensor();
  const auto* start = starts.const_data_ptr<int64_t>();
  const auto* end = ends.const_data_ptr<int32_t>();
  const auto* d = has_synapse_delays() ? delays.const_data_ptr<int16_t>() : nullptr;
  for (int64_t source = 0; source < in_; ++source) {
    for (int64_t s = start[source]; s < start[source + 1]; ++s) {
      const auto pair = static_cast<uint64_t>(source << 30 | own_id(end[s]));
      visit(s, pair + (d ? d[s] * 0x9E3779B97F4A7C15 : 0));
    }
  }
}

Tensor SparseConnection::transmit(const Tensor& axons, const Tensor& weights) const {
  const auto queue = placement().queue();
  if (!device::can_launch<device::SparseSums>(queue))
    return ConnectionLayerImpl::transmit(axons, weights);
  const Tensor rows = axons.contiguous(), values = weights.contiguous(),
               sums = rows.new_empty({rows.size(0), out_});
  device::launch(
      queue, sums.numel(),
      device::SparseSums{rows.const_data_ptr<float>(), values.const_data_ptr<float>(),
                         target_offsets_.const_data_ptr<int64_t>(),
                         by_target_.const_data_ptr<int32_t>(), axons_.const_data_ptr<int32_t>(),
                         rows.size(1), out_, sums.mutable_data_ptr<float>()});
  return sums;
}

Tensor SparseConnection::correlate(const Tensor& axons, const Tensor& currents) const {
  const auto queue = placement().queue();
  if (!device::can_launch<device::SparseCorrelation>(queue))
    return ConnectionLayerImpl::correlate(axons, currents);
  const Tensor pre = axons.contiguous(), post = currents.contiguous(),
               sums = at::empty_like(weight);
  device::launch(
      queue, sums.numel(),
      device::SparseCorrelation{pre.const_data_ptr<float>(), post.const_data_ptr<float>(),
                                axons_.const_data_ptr<int32_t>(), targets.const_data_ptr<int32_t>(),
                                pre.size(0), pre.size(1), out_, sums.mutable_data_ptr<float>()});
  return sums;
}

Tensor SparseConnection::sources() const {
  const bool current = sources_.defined() && verified_[0] == version_of(offsets);
  return current ? sources_ : at::repeat_interleave(offsets.diff(), std::optional(targets.numel()));
}

Tensor SparseConnection::apply_weights(const Tensor& sources, const Tensor& weights) const {
  const Tensor terms = widened(sources).index_select(1, this->sources()) * weights;
  return add_at(terms.new_zeros({sources.size(0), out_}), 1, targets, terms,
                exact_on_device(*this));
}

Tensor SparseConnection::apply_transposed(const Tensor& currents, const Tensor& weights) const {
  if (const auto queue = placement().queue();
      device::can_launch<device::SparseTransposedSums>(queue)) {
    const Tensor rows = currents.contiguous(), values = weights.contiguous();
    Tensor sums = rows.new_empty({rows.size(0), in_});
    device::launch(queue, sums.numel(),
                   device::SparseTransposedSums{
                       rows.const_data_ptr<float>(), values.const_data_ptr<float>(),
                       offsets.const_data_ptr<int64_t>(), targets.const_data_ptr<int32_t>(), in_,
                       out_, sums.mutable_data_ptr<float>()});
    return sums;
  }
  const Tensor terms = widened(currents).index_select(1, targets) * weights;
  return add_at(terms.new_zeros({currents.size(0), in_}), 1, sources(), terms,
                exact_on_device(*this));
}

Tensor SparseConnection::outer(const Tensor& sources, const Tensor& currents) const {
  const Tensor from = this->sources(), sum = at::zeros_like(weight, placement().wide().dtype);
  for (int64_t r = 0; r < sources.size(0); ++r) {
    sum.addcmul_(sources[r].index_select(0, from), currents[r].index_select(0, targets));
  }
  return sum;
}

Fan SparseConnection::from_source(int64_t source) {
  fan_source_ = source;
  const int64_t first = offsets_[source];
  return {.count = offsets_[source + 1] - first, .first_slot = first, .partners = targets_ + first};
}

// A table would outweigh a source's synapses where those are fewer than the delays.
Fan SparseConnection::with_delay(const Fan& fan, int64_t steps) {
  const int16_t* row = delays_ + fan.first_slot;
  const auto between = [&](int64_t begin, int64_t end) {
    const int64_t first = fan.first_slot + begin;
    return Fan{.count = end - begin, .first_slot = first, .partners = targets_ + first};
  };
  const bool known = fan.first_slot == offsets_[fan_source_] &&
                     fan.count == offsets_[fan_source_ + 1] - fan.first_slot;
  if (!known || fan.count <= max_delay() - min_delay()) {
    const auto [begin, end] = std::equal_range(row, row + fan.count, steps);
    return between(begin - row, end - row);
  }
  if (delay_tables_.empty()) delay_tables_.assign(in_, -1);
  int64_t& table = delay_tables_[fan_source_];
  if (table < 0) {
    table = std::ssize(delay_starts_);
    for (int64_t d = min_delay(), at = 0; d <= max_delay() + 1; ++d) {
      while (at < fan.count && row[at] < d) ++at;
      delay_starts_.push_back(static_cast<int32_t>(at));
    }
  }
  const int32_t* starts = delay_starts_.data() + table + (steps - min_delay());
  return between(starts[0], starts[1]);
}

void SparseConnection::index_by_target() {
  afferent_offsets_.assign(out_ + 2, 0);
  for (int64_t s = 0; s < offsets_[in_]; ++s) ++afferent_offsets_[targets_[s] + 2];
  std::partial_sum(afferent_offsets_.begin(), afferent_offsets_.end(), afferent_offsets_.begin());
  afferent_slots_.resize(offsets_[in_]);
  afferent_sources_.resize(offsets_[in_]);
  for (int32_t source = 0; source < in_; ++source) {
    for (int64_t s = offsets_[source]; s < offsets_[source + 1]; ++s) {
      const int64_t at = afferent_offsets_[targets_[s] + 1]++;
      afferent_slots_[at] = s;
      afferent_sources_[at] = source;
    }
  }
}

Fan SparseConnection::to_target(int64_t target) {
  if (afferent_offsets_.empty()) index_by_target();
  const int64_t first = afferent_offsets_[target];
  return {.count = afferent_offsets_[target + 1] - first,
          .slots = afferent_slots_.data() + first,
          .partners = afferent_sources_.data() + first};
}

}  // namespace snn
