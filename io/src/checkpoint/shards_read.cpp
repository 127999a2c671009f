// Finds what a manifest or a whole checkpoint holds of each module, and restores or merges it.
#include <numeric>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/shards.h"
#include "checkpoint/shards_share.h"
#include "files/byte_reader.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// Only the names count, so that a manifest cannot point outside its own folder. The shards of a
// linked manifest may be at either end of the link.
fs::path listed_folder(const Value& listing, const fs::path& manifest, Store& store) {
  const fs::path name = fs::path(listing.at("folder").as<std::string>()).stem().concat(".shards");
  const fs::path behind = manifest_behind(manifest, store).parent_path() / name;
  return fs::exists(behind) ? behind : manifest.parent_path() / name;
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
  const fs::path folder = listed_folder(listing, manifest, store);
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
