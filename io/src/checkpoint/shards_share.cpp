#include "checkpoint/shards_share.h"

#include <cstring>
#include <numeric>

#include "tensors/tensor_value.h"

namespace snn {
namespace {

// One row of a tensor whose last axis runs over synapses.
struct Column {
  char* data;
  int64_t size;
};

void add_columns(const Tensor& values, std::vector<Column>& columns) {
  for (int64_t at = 0; at < values.numel(); at += values.size(-1)) {
    const auto* data = static_cast<const char*>(values.const_data_ptr());
    columns.push_back(
        {const_cast<char*>(data) + at * values.element_size(), values.element_size()});
  }
}

Tensor checked_entry(const Value& piece, const SavedEntry& entry, int64_t length) {
  const Tensor value = borrow_tensor(piece.at(entry.key));
  Shape shape = entry.form.sizes();
  shape[entry.division.axis] = length;
  const auto problem = expect_shape(shape, value);
  if (!problem.empty() || value.scalar_type() != entry.form.scalar_type()) {
    throw FileError("'", entry.key,
                    "': ", problem.empty() ? "its dtype differs between shards" : problem);
  }
  return value;
}

}  // namespace

Tensor form_of(c10::IntArrayRef shape, torch::Dtype dtype) {
  return at::zeros({}, dtype).expand(shape);
}

template <class Visit>
void ShareReader::for_each_piece(const Visit& visit) const {
  for (const Block& block : blocks_) {
    bool first = true;
    for (const auto& open : saved_.blocks[block.index].pieces)
      visit(open(), block, std::exchange(first, false));
  }
}

ShareReader::ShareReader(SavedModule module, const std::vector<int64_t>& ids)
    : saved_(std::move(module)), count_(std::ssize(ids)) {
  for (size_t k = 0; k < saved_.entries.size(); ++k) {
    const SavedEntry& entry = saved_.entries[k];
    if (entry.division.kind == Division::wiring)
      (entry.key.ends_with("offsets") ? offsets_ : targets_) = k;
    if (entry.division.kind == Division::by_synapse && !entry.key.starts_with("parts/") &&
        entry.key.ends_with("delay"))
      delays_ = k;
  }
  if (offsets_.has_value() != targets_.has_value() ||
      (offsets_ && !saved_.entries[*offsets_].form.defined())) {
    throw FileError("a sparse connection lacks its offsets or targets");
  }
  if (offsets_) starts_.assign(saved_.entries[*offsets_].form.numel() + 1, 0);
  choose_blocks(ids);
  for_each_piece([&](const Value& piece, const Block& block, bool first) {
    for (const SavedEntry& entry : saved_.entries) {
      if (entry.form.defined() && entry.division.kind == Division::by_neuron && first) {
        checked_entry(piece, entry, std::ssize(block.places));
      }
    }
    if (!offsets_) return;
    const Wiring wiring = wiring_of(piece);
    for (int64_t j = 0; j < wiring.sources; ++j) {
      int64_t kept = 0;
      for (int64_t s = wiring.start[j]; s < wiring.start[j + 1]; ++s) {
        if (static_cast<size_t>(wiring.target[s]) >= block.places.size())
          throw FileError("a synapse has no target");
        kept += block.places[wiring.target[s]] >= 0;
      }
      starts_[wiring.first + j + 1] += kept;
    }
  });
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
}

Tensor ShareReader::form(size_t k) const {
  const SavedEntry& entry = saved_.entries[k];
  if (!entry.form.defined()) return at::empty({0});
  Shape shape = entry.form.sizes();
  if (k != offsets_)
    shape[entry.division.axis] =
        entry.division.kind == Division::by_neuron ? count_ : starts_.back();
  return form_of(shape, entry.form.scalar_type());
}

void ShareReader::fill(const std::vector<Tensor>& into) const {
  std::vector<int64_t> next = starts_;
  for_each_piece([&](const Value& piece, const Block& block, bool first) {
    for (size_t k = 0; first && k < into.size(); ++k) {
      const SavedEntry& entry = saved_.entries[k];
      if (!entry.form.defined() || entry.division.kind != Division::by_neuron) continue;
      const Tensor places = at::tensor(block.places, at::kLong),
                   taken = (places >= 0).nonzero().view(-1);
      into[k].index_copy_(
          entry.division.axis, places.index_select(0, taken),
          checked_entry(piece, entry, places.numel()).index_select(entry.division.axis, taken));
    }
    if (offsets_) fill_synapses(piece, block, into, next);
  });
  if (!offsets_) return;
  into[*offsets_].copy_(at::tensor(starts_, at::kLong).slice(0, 0, -1));
  if (blocks_.size() > 1) sort_synapses(into);
}

void ShareReader::choose_blocks(const std::vector<int64_t>& ids) {
  std::vector<bool> found(ids.size());
  for (size_t b = 0; b < saved_.blocks.size(); ++b) {
    const Tensor& held = saved_.blocks[b].ids;
    Block block{b, std::vector<int32_t>(held.numel(), -1)};
    bool needed = false;
    for (int64_t i = 0; i < held.numel(); ++i) {
      const auto at = std::ranges::lower_bound(ids, held.const_data_ptr<int64_t>()[i]);
      if (at == ids.end() || *at != held.const_data_ptr<int64_t>()[i]) continue;
      block.places[i] = static_cast<int32_t>(at - ids.begin());
      needed = found[at - ids.begin()] = !saved_.blocks[b].pieces.empty();
    }
    if (needed) blocks_.push_back(std::move(block));
  }
  if (const auto gap = std::find(found.begin(), found.end(), false); gap != found.end()) {
    throw FileError("no shard holds neuron ", ids[gap - found.begin()]);
  }
}

ShareReader::Wiring ShareReader::wiring_of(const Value& piece) const {
  Wiring wiring{borrow_tensor(piece.at(saved_.entries[*offsets_].key))
                    .to(at::kLong)
                    .reshape(-1)
                    .contiguous()};
  wiring.first = piece.at("first_source").as<int64_t>();
  wiring.sources = wiring.offsets.numel() - 1;
  wiring.start = wiring.offsets.const_data_ptr<int64_t>();
  if (wiring.sources < 0 || wiring.first < 0 ||
      wiring.first > std::ssize(starts_) - 2 - wiring.sources || wiring.start[0] != 0 ||
      !std::is_sorted(wiring.start, wiring.start + wiring.sources + 1)) {
    throw FileError("the offsets of a sparse connection are damaged");
  }
  for (size_t k = 0; k < saved_.entries.size(); ++k) {
    const SavedEntry& entry = saved_.entries[k];
    if (k == offsets_ || entry.division.kind == Division::by_neuron || !entry.form.defined())
      continue;
    const Tensor value = checked_entry(piece, entry, wiring.start[wiring.sources]);
    if (entry.division.axis != value.dim() - 1)
      throw FileError("'", entry.key, "' must end in its synapses");
    if (k == targets_ && value.dim() == 1 && value.scalar_type() == at::kInt)
      wiring.targets = value.contiguous();
  }
  if (!wiring.targets.defined()) throw FileError("the targets of a sparse connection are damaged");
  wiring.target = wiring.targets.const_data_ptr<int32_t>();
  return wiring;
}

void ShareReader::fill_synapses(const Value& piece, const Block& block,
                                const std::vector<Tensor>& into, std::vector<int64_t>& next) const {
  if (starts_.back() == 0) return;
  const Wiring wiring = wiring_of(piece);
  std::vector<Tensor> held;
  std::vector<Column> from, to;
  for (size_t k = 0; k < into.size(); ++k) {
    if (saved_.entries[k].division.kind != Division::by_synapse ||
        !saved_.entries[k].form.defined())
      continue;
    add_columns(held.emplace_back(borrow_tensor(piece.at(saved_.entries[k].key)).contiguous()),
                from);
    add_columns(into[k], to);
  }
  auto* const targets = into[*targets_].mutable_data_ptr<int32_t>();
  const int32_t* const places = block.places.data();
  for (int64_t j = 0; j < wiring.sources; ++j) {
    int64_t& at = next[wiring.first + j];
    // Copies each run of synapses that belong to this share.
    for (int64_t s = wiring.start[j], end = wiring.start[j + 1]; s < end; ++s) {
      const int64_t first = s;
      for (int32_t* out = targets + at; s < end && places[wiring.target[s]] >= 0; ++s)
        *out++ = places[wiring.target[s]];
      for (size_t c = 0; s > first && c < from.size(); ++c) {
        std::memcpy(to[c].data + at * to[c].size, from[c].data + first * from[c].size,
                    (s - first) * to[c].size);
      }
      at += s - first;
    }
  }
}

// Restores the order by delay and target within each source.
void ShareReader::sort_synapses(const std::vector<Tensor>& into) const {
  std::vector<Column> columns;
  for (size_t k = 0; k < into.size(); ++k) {
    if (k != offsets_ && saved_.entries[k].division.kind != Division::by_neuron)
      add_columns(into[k], columns);
  }
  const auto* targets = into[*targets_].const_data_ptr<int32_t>();
  const auto* delays = delays_ ? into[*delays_].const_data_ptr<int16_t>() : nullptr;
  std::vector<int64_t> order;
  std::vector<char> moved;
  for (size_t j = 0; j + 1 < starts_.size(); ++j) {
    if (!delays && std::is_sorted(targets + starts_[j], targets + starts_[j + 1])) continue;
    order.resize(starts_[j + 1] - starts_[j]);
    std::iota(order.begin(), order.end(), starts_[j]);
    std::ranges::stable_sort(
        order, {}, [&](int64_t s) { return std::pair(delays ? delays[s] : 0, targets[s]); });
    for (const auto& [data, size] : columns) {
      moved.clear();
      for (const int64_t s : order)
        moved.insert(moved.end(), data + s * size, data + (s + 1) * size);
      std::ranges::copy(moved, data + starts_[j] * size);
    }
  }
}

}  // namespace snn
