#include "snn/modules/sparse.h"

#include <ATen/Dispatch.h>

#include <numeric>
#include <unordered_set>

#include "determinism.h"
#include "device_kernels.h"
#include "pool.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// Puts the synapses of each source in the order of delay and target.
void sort_by_delay(const Tensor& offsets, const Tensor& delays, const Tensor& targets,
                   const Tensor& weights) {
  const auto* start = offsets.const_data_ptr<int64_t>();
  auto* const d = delays.mutable_data_ptr<int16_t>();
  auto* const end = targets.mutable_data_ptr<int32_t>();
  AT_DISPATCH_FLOATING_TYPES(weights.scalar_type(), "sort_by_delay", [&] {
    auto* const w = weights.mutable_data_ptr<scalar_t>();
    std::vector<std::tuple<int16_t, int32_t, scalar_t>> row;
    for (int64_t source = 0; source + 1 < offsets.numel(); ++source) {
      row.clear();
      for (int64_t s = start[source]; s < start[source + 1]; ++s)
        row.emplace_back(d[s], end[s], w[s]);
      std::ranges::stable_sort(row, {}, [](const auto& synapse) {
        return std::pair(std::get<0>(synapse), std::get<1>(synapse));
      });
      for (int64_t s = start[source]; const auto& synapse : row) {
        std::tie(d[s], end[s], w[s]) = synapse;
        ++s;
      }
    }
  });
}

}  // namespace

void SparseConnection::wire_sparse(int64_t in, int64_t out, double synapses,
                                   const Afferents& afferents) {
  in_ = in;
  whole_targets_ = out;
  out_ = own_count(out);
  synapses *= static_cast<double>(out_) / static_cast<double>(out);
  expect_memory("its synapses",
                synapses * (has_synapse_delays() ? 10 : 8) + 8 * static_cast<double>(in));
  // Each target's synapses are made twice, to count and then to fill, so nothing else is stored.
  std::vector<Afferent> list;
  const auto for_each_synapse = [&](const auto& visit) {
    for (int64_t target = 0; target < out_; ++target) {
      list.clear();
      afferents(own_id(target), list);
      for (const Afferent& synapse : list) visit(target, synapse);
    }
  };
  const Tensor starts = at::zeros({in + 1}, at::kLong);
  auto* const start = starts.mutable_data_ptr<int64_t>();
  for_each_synapse([&](int64_t, const Afferent& synapse) { ++start[synapse.source + 1]; });
  std::partial_sum(start, start + in + 1, start);

  const Tensor weights = at::empty({start[in]}, at::kFloat),
               ends = at::empty({start[in]}, at::kInt);
  const Tensor delays = at::empty({has_synapse_delays() ? start[in] : 0}, at::kShort);
  auto* const w = weights.mutable_data_ptr<float>();
  auto* const end = ends.mutable_data_ptr<int32_t>();
  auto* const d = has_synapse_delays() ? delays.mutable_data_ptr<int16_t>() : nullptr;
  std::vector<int64_t> next(start, start + in);
  for_each_synapse([&](int64_t target, const Afferent& synapse) {
    const int64_t slot = next[synapse.source]++;
    listed_ |= synapse.position != synapse.source;
    end[slot] = static_cast<int32_t>(target);
    w[slot] = initial_weight(synapse.position, own_id(target), synapse.position);
    if (d) d[slot] = initial_delay(synapse.position, own_id(target), synapse.position);
  });
  if (d) sort_by_delay(starts, delays, ends, weights);
  keep(weight, "weight", weights);
  keep(offsets, "offsets", starts);
  keep(targets, "targets", ends);
  if (has_synapse_delays()) keep(delay, "delay", delays);
}

void SparseConnection::redraw_delays() {
  const Tensor starts = offsets.cpu(), ends = targets.cpu().clone(),
               weights = widened(weight).cpu().clone();
  if (listed_) {  // only the list knows which delay is whose
    wire();
    return keep_weights(starts, ends, weights);
  }
  if (!has_synapse_delays()) return;
  const Tensor delays = at::empty(ends.sizes(), at::kShort);
  const auto* start = starts.const_data_ptr<int64_t>();
  const auto* end = ends.const_data_ptr<int32_t>();
  auto* const d = delays.mutable_data_ptr<int16_t>();
  for (int64_t source = 0; source < in_; ++source) {
    for (int64_t s = start[source]; s < start[source + 1]; ++s) {
      d[s] = initial_delay(source, own_id(end[s]), source);
    }
  }
  sort_by_delay(starts, delays, ends, weights);
  keep(weight, "weight", weights);
  keep(targets, "targets", ends);
  keep(delay, "delay", delays);
}

// Gives each synapse the weight that the one between the same neurons had before a rewiring.
// Parallel synapses are paired in the order of their delays, unless they have their first weights.
void SparseConnection::keep_weights(const Tensor& old_offsets, const Tensor& old_targets,
                                    const Tensor& old_weights) {
  const auto sorted = [this](const Tensor& starts, const Tensor& ends) {
    const Tensor pairs = at::repeat_interleave(starts.cpu().diff()) * out_ + ends.cpu();
    return pairs.sort(/*stable=*/true, 0, false);
  };
  const auto [old_pairs, old_order] = sorted(old_offsets, old_targets);
  const auto [pairs, order] = sorted(offsets, targets);
  if (!pairs.equal(old_pairs)) {
    throw Error(label(), " holds other synapses than its options list, so their delays in ms are ",
                "unknown; set dt before loading them, and load them again");
  }
  const Tensor initial = weight.to(old_weights.options());
  const auto by_pair_and_size = [&pairs = pairs](const Tensor& values) {
    const Tensor by_size = values.argsort();
    return values.index_select(
        0, by_size.index_select(0, pairs.index_select(0, by_size).argsort(true, 0, false)));
  };
  const Tensor kept = old_weights.index_select(0, old_order);
  if (by_pair_and_size(kept).equal(by_pair_and_size(initial.index_select(0, order)))) return;
  weight.copy_(at::empty_like(kept).index_copy_(0, order, kept));
}

Module::OptionChange SparseConnection::option_change(const std::string& option) const {
  const bool wiring = option == "probability" || option == "in_degree" || option == "synapses" ||
                      option == "source_range" || option == "autapses";
  if (wiring) return OptionChange::needs_reset_parameters;
  return option.ends_with("features") ? OptionChange::refused
                                      : ConnectionLayerImpl::option_change(option);
}

// How many synapses were drawn depends on the seed, so a load may change the tensors' lengths.
void SparseConnection::keep(Tensor& member, const std::string& name, const Tensor& value) {
  put(member, name, value);
  if (&member == &offsets) return;
  watch_tensor(name, member, {.resizable = true});
  declare({name, &member == &weight ? Lifetime::parameter : Lifetime::persistent,
           [&member] { return member.detach(); },
           [&member](const Tensor& loaded) {
             if (loaded.numel() != member.numel()) {
               const OrdinaryTensors guard;
               member.set_data(at::empty(loaded.sizes(), member.options()));
               member.mutable_grad().reset();
             }
             if (loaded.const_data_ptr() != member.const_data_ptr()) member.copy_(loaded.detach());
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
    const Tensor ends = targets.cpu();
    whole = ends.min().item<int64_t>() >= 0 && ends.max().item<int64_t>() < out_;
  }
  if (whole && has_synapse_delays()) {
    const Tensor delays = delay.cpu();
    whole = delays.numel() == count;
    const auto* start = starts.const_data_ptr<int64_t>();
    const auto* d = delays.const_data_ptr<int16_t>();
    for (int64_t j = 0; whole && j < in_; ++j)
      whole = std::is_sorted(d + start[j], d + start[j + 1]);
  }
  if (!whole) {
    throw Error(label(), ": its weight, offsets, targets and delay do not describe one set of ",
                "synapses in order of source and delay; load them together, from a connection of ",
                "the same size");
  }
}

void SparseConnection::bind_wiring() {
  check_wiring();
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
  const int64_t first = offsets_[source];
  return {.count = offsets_[source + 1] - first, .first_slot = first, .partners = targets_ + first};
}

Fan SparseConnection::with_delay(const Fan& fan, int64_t steps) {
  const int16_t* row = delays_ + fan.first_slot;
  const auto [begin, end] = std::equal_range(row, row + fan.count, steps);
  return {.count = end - begin,
          .first_slot = begin - delays_,
          .partners = targets_ + (begin - delays_)};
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

SparseImpl::SparseImpl(const SparseOptions& given) : Configured(given) {
  define(options.settings());
}

void SparseImpl::wire_listed() {
  const int64_t in = options.in_features(), out = options.out_features();
  const Tensor& given = options.synapses()->tensor();
  if (given.numel() && (given.dim() != 2 || given.size(1) != 2)) {
    throw OptionError({"synapses"}, concat("expected [source, target] pairs, got ", given.sizes()));
  }
  const int64_t count = given.numel() / 2;
  std::vector<std::vector<Afferent>> by_target(out);
  for (int64_t s = 0; s < count; ++s) {
    const double* pair = given.const_data_ptr<double>() + 2 * s;
    const auto within_range = [](double id, int64_t size) {
      return id >= 0 && id < static_cast<double>(size) && id == std::floor(id);
    };
    if (!within_range(pair[0], in) || !within_range(pair[1], out)) {
      throw OptionError({"synapses", std::to_string(s)},
                        concat("[", pair[0], ", ", pair[1], "] is no pair of one of ", in,
                               " sources and one of ", out, " targets"));
    }
    by_target[static_cast<int64_t>(pair[1])].push_back({static_cast<int64_t>(pair[0]), s});
  }
  const auto synapses = static_cast<double>(count);
  begin_wiring(count, synapses / static_cast<double>(out), synapses / static_cast<double>(in));
  wire_sparse(in, out, synapses, [&](int64_t target, auto& list) { list = by_target[target]; });
}

void SparseImpl::wire() {
  const int ways = options.probability().has_value() + options.in_degree().has_value() +
                   options.synapses().has_value();
  if (ways != 1) throw OptionError({}, "give exactly one of probability, in_degree and synapses");
  if (options.synapses()) return wire_listed();
  const int64_t in = options.in_features(), out = options.out_features();
  const Shape range = options.source_range().value_or(Shape{0, in});
  if (range.size() != 2 || range[0] >= range[1] || range[1] > in) {
    throw OptionError({"source_range"}, concat("expected [begin, end) within 0 to ", in));
  }
  const int64_t first = range[0], count = range[1] - first;
  const bool autapses = options.autapses();
  const int64_t degree = options.in_degree().value_or(0);
  if (degree > count - (autapses ? 0 : 1)) {
    throw OptionError({"in_degree"},
                      concat(degree, " is more than the sources that a target can have"));
  }
  const double p =
      options.probability().value_or(static_cast<double>(degree) / static_cast<double>(count));
  begin_wiring({}, p * static_cast<double>(count), p * static_cast<double>(out));

  const Random random = wiring().fork(1);
  const double log_miss = std::log1p(-p);
  std::unordered_set<int64_t> chosen;
  wire_sparse(in, out, p * static_cast<double>(count * out), [&](int64_t target, auto& list) {
    // The candidates leave out the target itself, where that is asked for.
    const bool skip = !autapses && target >= first && target < first + count;
    const int64_t candidates = count - (skip ? 1 : 0);
    const auto add = [&](int64_t candidate) {
      const int64_t source = first + candidate + (skip && first + candidate >= target ? 1 : 0);
      list.push_back({source, source});
    };
    RandomBits bits{};
    int64_t used = 0;
    const auto uniform = [&] {
      if (used % 4 == 0) bits = random.bits(0, target, used / 4);
      return (bits.word[used++ % 4] + 0.5) * 0x1p-32;
    };
    if (options.in_degree()) {  // Floyd's sampling without replacement
      chosen.clear();
      for (int64_t limit = candidates - degree; limit < candidates; ++limit) {
        const auto pick = static_cast<int64_t>(uniform() * static_cast<double>(limit + 1));
        add(*chosen.insert(chosen.contains(pick) ? limit : pick).first);
      }
      return;
    }
    // The gaps between Bernoulli hits are geometric, so the cost follows the synapses.
    for (double at = 0; p > 0; ++at) {
      at += std::floor(std::log(uniform()) / log_miss);
      if (at >= static_cast<double>(candidates)) break;
      add(static_cast<int64_t>(at));
    }
  });
}

OneToOneImpl::OneToOneImpl(const OneToOneOptions& given) : Configured(given) {
  define(options.settings());
}

void OneToOneImpl::wire() {
  const int64_t size = options.features();
  begin_wiring(size, 1, 1);
  wire_sparse(size, size, static_cast<double>(size), [](int64_t target, auto& list) {
    list.push_back({target, target});
  });
}

SNN_REGISTER(module_types(), SparseImpl, "Sparse", "a connection that stores only its synapses",
             R"({"in_features": 6, "out_features": 5, "probability": 0.5, "max_delay": 3})");
SNN_REGISTER(module_types(), OneToOneImpl, "OneToOne", "source i to target i",
             R"({"features": 6})");

}  // namespace snn
