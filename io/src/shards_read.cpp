#include <cstring>
#include <numeric>

#include "checkpoint_file.h"
#include "formats/byte_reader.h"
#include "shards.h"
#include "tensor_value.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

struct SavedEntry {
  std::string key;
  Division division;
  Tensor form =
      {};  // no data: the dtype and shape, but for the divided axis; undefined if it was empty
};

// Some neurons of a module, and the pieces that hold their state.
struct SavedBlock {
  Tensor ids;
  std::vector<std::function<Value()>> pieces = {};
};

struct SavedModule {
  int64_t neurons;
  std::vector<SavedEntry> entries = {};
  std::vector<SavedBlock> blocks = {};
};

Tensor form_of(c10::IntArrayRef shape, torch::Dtype dtype) {
  return at::zeros({}, dtype).expand(shape);
}

SavedModule listed_module(const Value& listing, const std::string& name, const fs::path& manifest,
                          Store& store) {
  const Value& listed = listing.at("modules").at(name);
  SavedModule module{listed.at("neurons").as<int64_t>()};
  for (const auto& [key, form] : listed.at("entries").as<Value::Dict>()) {
    const auto kind = std::ranges::find(kDivisionNames, form.at("kind").as<std::string>()) -
                      kDivisionNames.begin();
    SavedEntry entry{key, {form.at("axis").as<int64_t>(), static_cast<Division::Kind>(kind)}};
    if (form.find("shape")) {
      Shape shape;
      for (const Value& size : form.at("shape").as<Value::List>())
        shape.push_back(size.as<int64_t>());
      const Value sample = Array{form.at("dtype").as<std::string>(), {0}, {1}, {}};
      if (std::ranges::any_of(shape, [](int64_t size) { return size < 0; }))
        throw FileError("'", key, "' has a negative size");
      entry.form = form_of(shape, sample.tensor().scalar_type());
    }
    if (kind == 0 || kind >= std::ssize(kDivisionNames) || entry.division.axis < 0 ||
        (entry.form.defined() && entry.division.axis >= entry.form.dim())) {
      throw FileError("'", key, "' is divided in an unknown way");
    }
    module.entries.push_back(std::move(entry));
  }
  // Only the names count, so that a manifest cannot point outside its own folder.
  const fs::path folder = manifest.parent_path() /
                          fs::path(listing.at("folder").as<std::string>()).stem().concat(".shards");
  for (const Value& block : listed.at("blocks").as<Value::List>()) {
    module.blocks.push_back({block.at("ids").tensor().to(at::kLong).reshape(-1)});
    for (const Value& file : block.at("files").as<Value::List>()) {
      module.blocks.back().pieces.emplace_back(
          [&store, name, path = folder / fs::path(file.as<std::string>()).filename()] {
            const Value shard = read_value(path, store);
            const Value* own_name = shard.find("shard");
            if (!own_name || own_name->as<std::string>() != path.filename()) {
              throw FileError(path.string(),
                              " is stale: it is not the shard that was saved under this name");
            }
            return shard.at("modules").at(name);
          });
    }
  }
  return module;
}

// The keys that lead to an entry in a whole checkpoint.
std::vector<std::string> place_of(const std::string& key) {
  const size_t first = key.find('/'), second = key.find('/', first + 1);
  if (!key.starts_with("parts/")) return {key.substr(0, first), key.substr(first + 1)};
  return {"parts", key.substr(first + 1, second - first - 1), "state", key.substr(second + 1)};
}

// A whole checkpoint is one block with all the neurons.
SavedModule whole_module(const Value& contents, std::span<const DividedEntry> entries) {
  SavedModule module{entries[0].entry.owner->part()->whole};
  Value::Dict piece = {{"first_source", 0}};
  for (const DividedEntry& divided : entries) {
    const Value* stored = &contents;
    for (const auto& key : place_of(entry_key(divided))) stored = &stored->at(key);
    const Tensor value = borrow_tensor(*stored);
    const bool absent = value.numel() == 0 && divided.entry.lifetime == Lifetime::transient;
    if (!absent && value.dim() <= divided.entry.division.axis)
      throw FileError("'", divided.entry.name, "' has too few axes");
    module.entries.push_back({entry_key(divided), divided.entry.division,
                              absent ? Tensor() : form_of(value.sizes(), value.scalar_type())});
    piece.emplace_back(entry_key(divided), *stored);
  }
  module.blocks.push_back({at::arange(module.neurons), {[piece] { return Value(piece); }}});
  return module;
}

// Collects the state of some of a module's neurons from the blocks that hold them. Construction
// reads and checks those, and counts the synapses; `fill` reads them again into their places.
class ShareReader {
 public:
  ShareReader(SavedModule module, const std::vector<int64_t>& ids)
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
          checked(piece, entry, std::ssize(block.places));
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

  const std::vector<SavedEntry>& entries() const { return saved_.entries; }

  // The dtype and shape of entry k in this share.
  Tensor form(size_t k) const {
    const SavedEntry& entry = saved_.entries[k];
    if (!entry.form.defined()) return at::empty({0});
    Shape shape = entry.form.sizes();
    if (k != offsets_)
      shape[entry.division.axis] =
          entry.division.kind == Division::by_neuron ? count_ : starts_.back();
    return form_of(shape, entry.form.scalar_type());
  }

  // `into` are CPU tensors of those forms; contiguous where they run over synapses.
  void fill(const std::vector<Tensor>& into) const {
    std::vector<int64_t> next = starts_;
    for_each_piece([&](const Value& piece, const Block& block, bool first) {
      for (size_t k = 0; first && k < into.size(); ++k) {
        const SavedEntry& entry = saved_.entries[k];
        if (!entry.form.defined() || entry.division.kind != Division::by_neuron) continue;
        const Tensor places = at::tensor(block.places, at::kLong),
                     taken = (places >= 0).nonzero().view(-1);
        into[k].index_copy_(
            entry.division.axis, places.index_select(0, taken),
            checked(piece, entry, places.numel()).index_select(entry.division.axis, taken));
      }
      if (offsets_) fill_synapses(piece, block, into, next);
    });
    if (!offsets_) return;
    into[*offsets_].copy_(at::tensor(starts_, at::kLong).slice(0, 0, -1));
    if (blocks_.size() > 1) sort_synapses(into);
  }

 private:
  struct Block {
    size_t index;
    std::vector<int32_t> places;  // of its neurons in this share, or -1
  };
  struct Wiring {
    Tensor offsets, targets;
    int64_t first, sources;
    const int64_t* start;
    const int32_t* target;
  };
  // One row of a tensor whose last axis runs over synapses.
  struct Column {
    char* data;
    int64_t size;
  };

  void choose_blocks(const std::vector<int64_t>& ids) {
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

  template <class Visit>
  void for_each_piece(const Visit& visit) const {
    for (const Block& block : blocks_) {
      bool first = true;
      for (const auto& open : saved_.blocks[block.index].pieces)
        visit(open(), block, std::exchange(first, false));
    }
  }

  static Tensor checked(const Value& piece, const SavedEntry& entry, int64_t length) {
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

  Wiring wiring_of(const Value& piece) const {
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
      const Tensor value = checked(piece, entry, wiring.start[wiring.sources]);
      if (entry.division.axis != value.dim() - 1)
        throw FileError("'", entry.key, "' must end in its synapses");
      if (k == targets_ && value.dim() == 1 && value.scalar_type() == at::kInt)
        wiring.targets = value.contiguous();
    }
    if (!wiring.targets.defined())
      throw FileError("the targets of a sparse connection are damaged");
    wiring.target = wiring.targets.const_data_ptr<int32_t>();
    return wiring;
  }

  static void add_columns(const Tensor& values, std::vector<Column>& columns) {
    for (int64_t at = 0; at < values.numel(); at += values.size(-1)) {
      const auto* data = static_cast<const char*>(values.const_data_ptr());
      columns.push_back(
          {const_cast<char*>(data) + at * values.element_size(), values.element_size()});
    }
  }

  void fill_synapses(const Value& piece, const Block& block, const std::vector<Tensor>& into,
                     std::vector<int64_t>& next) const {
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
  void sort_synapses(const std::vector<Tensor>& into) const {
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

  SavedModule saved_;
  int64_t count_;
  std::optional<size_t> offsets_, targets_, delays_;
  std::vector<Block> blocks_;
  std::vector<int64_t> starts_;  // of each source's synapses in this share
};

// Reads straight into an entry's own memory where it can, so that the share is never held twice.
void read_into(const ShareReader& reader, std::span<const DividedEntry> entries) {
  std::vector<Tensor> into;
  std::vector<bool> direct;
  for (size_t k = 0; k < entries.size(); ++k) {
    const Tensor form = reader.form(k);
    if (entries[k].entry.get().sizes() != form.sizes()) entries[k].entry.set(form);
    const Tensor own = entries[k].entry.get();
    direct.push_back(
        own.is_cpu() && own.sizes() == form.sizes() && own.scalar_type() == form.scalar_type() &&
        (own.is_contiguous() || entries[k].entry.division.kind == Division::by_neuron) &&
        entries[k].entry.lifetime != Lifetime::transient);
    into.push_back(direct.back() ? own : at::empty(form.sizes(), form.options()));
  }
  reader.fill(into);
  for (size_t k = 0; k < entries.size(); ++k) {
    direct[k] ? into[k].unsafeGetTensorImpl()->bump_version() : entries[k].entry.set(into[k]);
  }
}

Value with_entry(const Value& tree, std::span<const std::string> path, const Value& value) {
  if (path.empty()) return value;
  Value::Dict dict = tree.is_none() ? Value::Dict() : tree.as<Value::Dict>();
  auto found = std::ranges::find(dict, path[0], &Value::Dict::value_type::first);
  if (found == dict.end()) found = dict.emplace(dict.end(), path[0], Value());
  found->second = with_entry(found->second, path.subspan(1), value);
  return dict;
}

}  // namespace

std::function<void()> prepare_share(const std::vector<DividedEntry>& entries, const Value& contents,
                                    const fs::path& path, Store& store) {
  const Value* listing = contents.find("shards");
  std::vector<ShareReader> readers;
  for (const auto& group : by_module(entries)) {
    naming(concat("'", group[0].module, "'"), [&] {
      const Part& part = *group[0].entry.owner->part();
      auto saved = listing ? listed_module(*listing, group[0].module, path, store)
                           : whole_module(contents, group);
      // Rules that the caller did not add are skipped.
      std::vector<SavedEntry> wanted;
      for (const DividedEntry& divided : group) {
        const auto found = std::ranges::find(saved.entries, entry_key(divided), &SavedEntry::key);
        if (found == saved.entries.end())
          throw FileError("the checkpoint lacks '", entry_key(divided), "'");
        wanted.push_back(*found);
      }
      if (saved.neurons != part.whole)
        throw FileError("it had ", saved.neurons, " neurons, and now has ", part.whole);
      saved.entries = std::move(wanted);
      const ShareReader& reader = readers.emplace_back(std::move(saved), part.ids);
      for (size_t k = 0; k < group.size(); ++k) {
        const auto problem = group[k].entry.check(reader.form(k));
        if (!problem.empty()) throw FileError("'", group[k].entry.name, "': ", problem);
      }
    });
  }
  return [&entries, readers = std::move(readers)] {
    const auto groups = by_module(entries);
    for (size_t g = 0; g < groups.size(); ++g) read_into(readers[g], groups[g]);
  };
}

Value merge_shards(const Value& contents, const fs::path& path, Store& store) {
  const Value* listing = contents.find("shards");
  if (!listing || !is_checkpoint(contents)) return contents;
  Value::Dict rest = contents.as<Value::Dict>();
  std::erase_if(rest, [](const auto& item) { return item.first == "shards"; });
  Value merged = rest;
  naming(path, [&] {
    for (const auto& module : listing->at("modules").as<Value::Dict>()) {
      auto saved = listed_module(*listing, module.first, path, store);
      int64_t held = 0;
      for (const SavedBlock& block : saved.blocks) held += block.ids.numel();
      if (held != saved.neurons)
        throw FileError("the shards of '", module.first, "' hold ", held, " of ", saved.neurons,
                        " neurons");
      std::vector<int64_t> ids(held);
      std::iota(ids.begin(), ids.end(), 0);
      const ShareReader reader(std::move(saved), ids);
      std::vector<Tensor> into;
      for (size_t k = 0; k < reader.entries().size(); ++k)
        into.push_back(at::empty(reader.form(k).sizes(), reader.form(k).options()));
      reader.fill(into);
      for (size_t k = 0; k < into.size(); ++k)
        merged = with_entry(merged, place_of(reader.entries()[k].key), into[k]);
    }
  });
  return merged;
}

}  // namespace snn
