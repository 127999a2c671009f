// Puts synapses that are given by target into the order of source, delay and target.
#include <ATen/Dispatch.h>

#include <numeric>
#include <span>

#include "internals.h"
#include "pool.h"
#include "snn/modules/sparse.h"
#include "tensor_memory.h"

namespace snn {
namespace {

Tensor synapse_array(int64_t count, torch::Dtype dtype) {
  Tensor array = at::empty({count}, dtype);
  prefer_huge_pages(array.mutable_data_ptr(), array.nbytes());
  return array;
}

// The synapses of some consecutive targets, in their order.
struct TargetBlock {
  std::vector<int64_t> degrees;
  std::vector<int32_t> sources;
  std::vector<int64_t> positions;  // empty if they are the sources
  std::vector<int64_t> next;       // for each source: its synapses here, and then their place
};

// Puts the synapses of a source in the order of their delays, and keeps the order within each.
class DelaySorter {
 public:
  void sort(int16_t* delays, int64_t count) {
    places_.resize(count);
    if (count == 0) return;
    const auto [shortest, longest] = std::ranges::minmax(std::span(delays, count));
    starts_.assign(longest - shortest + 2, 0);
    for (int64_t s = 0; s < count; ++s) ++starts_[delays[s] - shortest + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    for (int64_t s = 0; s < count; ++s) places_[s] = starts_[delays[s] - shortest]++;
    follow(delays);
  }

  // Moves another array of those synapses as the delays were moved.
  template <class T>
  void follow(T* values) {
    thread_local std::vector<T> copy;
    copy.assign(values, values + places_.size());
    for (size_t s = 0; s < copy.size(); ++s) values[places_[s]] = copy[s];
  }

 private:
  std::vector<int64_t> starts_, places_;
};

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
  wire_sparse(in, out, synapses, afferents, Drawing());
}

// A counting sort by source, in which each thread lists and then places a block of targets.
void SparseConnection::wire_sparse(int64_t in, int64_t out, double synapses,
                                   const Afferents& afferents, Drawing how) {
  constexpr double kFewestPerThread = 1e4;
  in_ = in;
  whole_targets_ = out;
  out_ = own_count(out);
  listed_ |= how.repeats;
  synapses *= static_cast<double>(out_) / static_cast<double>(out);
  expect_memory("its synapses",
                synapses * (has_synapse_delays() ? 10 : 8) + 8 * static_cast<double>(in));
  const int64_t wired = unwired_ ? 0 : out_;
  const double worth = synapses / std::max(kFewestPerThread, 2 * static_cast<double>(in));
  const int64_t parts =
      how.in_parallel ? std::clamp<int64_t>(std::llround(worth), 1, cpu::thread_count()) : 1;
  std::vector<TargetBlock> blocks(parts);
  const auto for_each_block = [&](const std::function<void(TargetBlock&, int64_t, int64_t)>& work) {
    const auto some = [&](int64_t begin, int64_t end) {
      for (int64_t b = begin; b < end; ++b)
        work(blocks[b], wired * b / parts, wired * (b + 1) / parts);
    };
    parts > 1 ? cpu::share_work(parts, 1, some) : some(0, 1);
  };

  for_each_block([&](TargetBlock& block, int64_t first, int64_t end) {
    block.next.assign(in, 0);
    if (first < end) block.sources.reserve(static_cast<size_t>(1.01 * synapses) / parts);
    std::vector<Afferent> list;
    for (int64_t target = first; target < end; ++target) {
      list.clear();
      afferents(own_id(target), list);
      block.degrees.push_back(std::ssize(list));
      for (const auto& [source, position] : list) {
        ++block.next[source];
        block.sources.push_back(static_cast<int32_t>(source));
        if (how.in_parallel) continue;
        block.positions.push_back(position);
        listed_ |= position != source;
      }
    }
  });
  const Tensor starts = at::zeros({in + 1}, at::kLong);
  auto* const start = starts.mutable_data_ptr<int64_t>();
  for (int64_t source = 0, place = 0; source < in; start[++source] = place) {
    for (TargetBlock& block : blocks) place += std::exchange(block.next[source], place);
  }

  const Tensor ends = synapse_array(start[in], at::kInt);
  const Tensor positions = how.in_parallel ? Tensor() : at::empty({start[in]}, at::kLong);
  auto* const end_of = ends.mutable_data_ptr<int32_t>();
  auto* const position_of = how.in_parallel ? nullptr : positions.mutable_data_ptr<int64_t>();
  for_each_block([&](TargetBlock& block, int64_t first, int64_t end) {
    for (int64_t target = first, s = 0; target < end; ++target) {
      for (const int64_t last = s + block.degrees[target - first]; s < last; ++s) {
        const int64_t slot = block.next[block.sources[s]]++;
        end_of[slot] = static_cast<int32_t>(target);
        if (position_of) position_of[slot] = block.positions[s];
      }
    }
    block = {};
  });
  draw_synapses(starts, ends, positions, how.repeats);
}

// Gives the synapses their weights and delays, and keeps them all.
void SparseConnection::draw_synapses(const Tensor& starts, const Tensor& ends,
                                     const Tensor& positions, bool repeats) {
  const int64_t count = ends.numel();
  const bool shared = count > 1 && shares_weight();
  const Tensor weights = shared ? at::full({1}, initial_weight(0, 0, 0), at::kFloat).expand({count})
                                : synapse_array(count, at::kFloat);
  const Tensor delays = synapse_array(has_synapse_delays() ? count : 0, at::kShort);
  const auto* start = starts.const_data_ptr<int64_t>();
  const auto* position_of = positions.defined() ? positions.const_data_ptr<int64_t>() : nullptr;
  auto* const end = ends.mutable_data_ptr<int32_t>();
  auto* const w = shared ? nullptr : weights.mutable_data_ptr<float>();
  auto* const d = has_synapse_delays() ? delays.mutable_data_ptr<int16_t>() : nullptr;
  const auto draw = [&](int64_t begin, int64_t last) {
    DelaySorter sorter;
    for (int64_t source = begin; source < last; ++source) {
      const int64_t first = start[source];
      for (int64_t s = first, repeat = 0; s < start[source + 1]; ++s) {
        // Parallel synapses are adjacent, and each has random numbers of its own.
        repeat = repeats && s > first && end[s] == end[s - 1] ? repeat + 1 : 0;
        const int64_t position = position_of ? position_of[s] : source, target = own_id(end[s]);
        if (w) w[s] = initial_weight(position, target, position | repeat << 30);
        if (d) d[s] = initial_delay(position, target, position | repeat << 30);
      }
      if (!d) continue;
      sorter.sort(d + first, start[source + 1] - first);
      sorter.follow(end + first);
      if (w) sorter.follow(w + first);
    }
  };
  if (w || d) cpu::parallel_for(in_, 1 + 50 * count / in_, draw);
  keep(weight, "weight", weights);
  keep(offsets, "offsets", starts);
  keep(targets, "targets", ends);
  if (has_synapse_delays()) keep(delay, "delay", delays);
}

void SparseConnection::finish_wiring() {
  if (!std::exchange(unwired_, false)) return;
  rewire();
  // Rules read the synapses now, since within a step that would wait for a device.
  for (Observer* observer : Internals::observers(*this)) observer->was_moved(*this);
}

void SparseConnection::redraw_delays() {
  if (unwired_) return wire();
  const Tensor starts = offsets.cpu(), ends = targets.cpu().clone(),
               weights = widened(weight).cpu().clone();
  if (listed_) {  // only the wiring knows which delay is whose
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
  keep(weight, "weight", at::empty_like(kept).index_copy_(0, order, kept));
}

}  // namespace snn
