#include <random>
#include <typeinfo>

#include "checkpoint/shards.h"
#include "dotted.h"
#include "files/byte_reader.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A reader maps one shard at a time, so this bounds the memory that it needs beyond its own
// partition.
constexpr int64_t kShardBytes = int64_t{64} << 20;

fs::path shard_folder(const fs::path& manifest) { return manifest.string() + ".shards"; }

bool is_on_disk(Store& store) { return dynamic_cast<FileStore*>(&store) != nullptr; }

// Packs pieces into files, at most one of each module in a file.
class ShardWriter {
 public:
  ShardWriter(Store& store, fs::path manifest, std::string save, int rank)
      : store_(&store), manifest_(std::move(manifest)), save_(std::move(save)), rank_(rank) {}

  // Returns the file that the piece goes into.
  std::string add(const std::string& module, Value::Dict piece, int64_t bytes) {
    if (bytes_ + bytes > kShardBytes || (!pieces_.empty() && pieces_.back().first == module))
      flush();
    pieces_.emplace_back(module, std::move(piece));
    bytes_ += bytes;
    return name();
  }

  void flush() {
    if (pieces_.empty()) return;
    const fs::path file = shard_folder(manifest_) / name();
    const auto out = store_->create(file);
    naming(file, [&] {
      write_pt(*out, Value::Dict{{"shard", name()}, {"modules", std::exchange(pieces_, {})}});
    });
    out->commit();
    if (is_on_disk(*store_)) copy_access(manifest_, file);
    bytes_ = 0;
    ++files_;
  }

 private:
  std::string name() const { return concat(save_, "-", rank_, "-", files_, ".pt"); }

  Store* store_;
  fs::path manifest_;
  std::string save_;
  int rank_;
  Value::Dict pieces_;
  int64_t bytes_ = 0, files_ = 0;
};

// Writes one module's entries, cutting a sparse connection between sources. Returns the files, and
// fills `forms` with the dtype and shape of each entry that has values.
Description write_module(ShardWriter& writer, std::span<const DividedEntry> entries,
                         Description& forms) {
  std::vector<Tensor> values;
  Tensor offsets;
  int64_t bytes_per_synapse = 4;
  for (const auto& [module, part, entry] : entries) {
    const Tensor& value = values.emplace_back(entry.get().cpu());
    if (entry.name.ends_with("offsets") && entry.division.kind == Division::wiring) offsets = value;
    if (value.numel() == 0) continue;
    if (entry.division.kind == Division::by_synapse) {
      bytes_per_synapse += static_cast<int64_t>(value.nbytes()) / value.size(entry.division.axis);
    }
  }
  for (size_t k = 0; k < entries.size(); ++k) {
    const bool absent = values[k].numel() == 0 && entries[k].entry.lifetime == Lifetime::transient;
    if (!absent)
      forms[entry_key(entries[k])] = {{"dtype", Value(values[k]).as<Array>().dtype},
                                      {"shape", values[k].sizes().vec()}};
  }

  auto files = Description::array();
  const int64_t* start = offsets.defined() ? offsets.const_data_ptr<int64_t>() : nullptr;
  const int64_t sources = start ? offsets.numel() - 1 : 1;
  for (int64_t first = 0, last = 1; first < sources; first = last) {
    if (start) {
      const int64_t limit = start[first] + kShardBytes / bytes_per_synapse;
      last = std::max(first + 1,
                      std::upper_bound(start + first, start + sources + 1, limit) - start - 1);
    }
    Value::Dict piece = {{"first_source", first}};
    int64_t bytes = 0;
    for (size_t k = 0; k < entries.size(); ++k) {
      const Division& division = entries[k].entry.division;
      Tensor value = values[k];
      if (!forms.contains(entry_key(entries[k])) ||
          (division.kind == Division::by_neuron && first > 0))
        continue;
      if (value.is_same(offsets)) {
        value = offsets.slice(0, first, last + 1) - start[first];
      } else if (division.kind != Division::by_neuron) {
        value = value.slice(division.axis, start[first], start[last]);
      }
      bytes += static_cast<int64_t>(value.nbytes());
      piece.emplace_back(entry_key(entries[k]), value);
    }
    files.push_back(writer.add(entries[0].module, std::move(piece), bytes));
  }
  return files;
}

// A manifest must not replace a good one if it names shards that are on another machine's disk.
void expect_visible(const std::vector<Description>& reports, const fs::path& folder, Store& store) {
  for (size_t rank = 0; rank < reports.size(); ++rank) {
    const auto written = std::ranges::find_if(
        reports[rank], [](const Description& module) { return !module["files"].empty(); });
    try {
      if (written != reports[rank].end())
        store.open(folder / (*written)["files"][0].get<std::string>());
    } catch (const FileError&) {
      throw FileError(folder.string(), ": the shards of rank ", rank, " cannot be seen here; save ",
                      "to a file system that all ranks share");
    }
  }
}

// Whether a manifest of this save has been kept beside `manifest` under another name, as by
// `cp last.pt step1000.pt`. The names of its shards are near the start of such a file.
bool has_other_manifest(const fs::path& manifest, const std::string& save) {
  constexpr size_t kSearched = size_t{16} << 20;
  return std::ranges::any_of(list_folder(folder_of(manifest)), [&](const fs::path& file) {
    if (file.filename() == manifest.filename() || !fs::is_regular_file(file)) return false;
    try {
      const Bytes bytes = FileStore().open(file);
      return bytes.view().starts_with("PK") &&
             bytes.view().substr(0, kSearched).find(save + "-") != std::string_view::npos;
    } catch (const FileError&) {
      return false;
    }
  });
}

}  // namespace

fs::path manifest_behind(const fs::path& path, Store& store) {
  return is_on_disk(store) ? follow_links(path) : path;
}

std::string entry_key(const DividedEntry& divided) {
  const auto& [module, part, entry] = divided;
  if (!part.empty()) return concat("parts/", part, "/", entry.name);
  return (entry.lifetime <= Lifetime::persistent ? "state_dict/" : "state/") + entry.name;
}

std::vector<std::span<const DividedEntry>> by_module(const std::vector<DividedEntry>& entries) {
  std::vector<std::span<const DividedEntry>> groups;
  for (auto first = entries.begin(), last = first; first != entries.end(); first = last) {
    last = std::find_if(first, entries.end(),
                        [&](const auto& e) { return e.module != first->module; });
    groups.emplace_back(first, last);
  }
  return groups;
}

void require_wiring(std::span<const DividedEntry> entries) {
  const auto synaptic = std::ranges::find_if(entries, [](const DividedEntry& divided) {
    return divided.entry.division.kind != Division::by_neuron;
  });
  if (synaptic == entries.end()) return;
  for (const StateEntry& own : state_entries(*synaptic->entry.owner)) {
    if (own.division.kind != Division::wiring && own.name != "delay") continue;
    const std::string name = join_path(synaptic->module, own.name);
    if (std::ranges::any_of(entries, [&](const auto& kept) { return kept.entry.name == name; }))
      continue;
    throw Error("cannot ignore '", name, "' and keep '",
                join_path(synaptic->part, synaptic->entry.name),
                "' in a network that is divided among processes; ignore both, or neither");
  }
}

Value write_shards(const std::vector<DividedEntry>& entries, const fs::path& path, Store& store) {
  const Communicator& ranks = *entries.at(0).entry.owner->part()->communicator;
  // New names for each save, so that the last manifest's shards stay whole until it is replaced.
  std::random_device entropy;
  const std::string save = ranks.gather(concat(std::hex, entropy(), entropy()))[0];
  const auto groups = by_module(entries);
  const fs::path manifest = manifest_behind(path, store);
  auto own = Description::array();
  ranks.together([&] {
    ShardWriter writer(store, manifest, save, ranks.rank());
    for (const auto& group : groups) {
      auto forms = Description::object();
      const bool any = group[0].entry.owner->part()->size() > 0;
      own.push_back({{"files", any ? write_module(writer, group, forms) : Description::array()}});
      own.back()["forms"] = forms;
    }
    writer.flush();
  });

  std::vector<Description> reports;
  for (const auto& text : ranks.gather(own.dump())) reports.push_back(Description::parse(text));
  ranks.together([&] {
    if (ranks.rank() == 0 && is_on_disk(store))
      expect_visible(reports, shard_folder(manifest), store);
  });
  Value::Dict modules;
  for (size_t g = 0; g < groups.size(); ++g) {
    const Part& part = *groups[g][0].entry.owner->part();
    std::vector<int32_t> ids;
    std::vector<int> starts;
    ranks.gather(std::vector<int32_t>(part.ids.begin(), part.ids.end()), ids, starts);
    const Tensor all = at::tensor(ids, at::kInt);
    Value::List blocks;
    auto forms = Description::object();
    for (int r = 0; r < ranks.size(); ++r) {
      if (starts[r] == starts[r + 1]) continue;
      forms.update(reports[r][g]["forms"]);
      const auto files = reports[r][g]["files"].get<std::vector<std::string>>();
      blocks.emplace_back(Value::Dict{{"ids", all.slice(0, starts[r], starts[r + 1]).clone()},
                                      {"files", Value::List(files.begin(), files.end())}});
    }
    Value::Dict listed;
    for (const DividedEntry& divided : groups[g]) {
      const Division& division = divided.entry.division;
      Value::Dict form = {{"kind", kDivisionNames[division.kind]}, {"axis", division.axis}};
      if (const auto found = forms.find(entry_key(divided)); found != forms.end()) {
        const auto shape = (*found)["shape"].get<std::vector<int64_t>>();
        form.emplace_back("dtype", (*found)["dtype"].get<std::string>());
        form.emplace_back("shape", Value::List(shape.begin(), shape.end()));
      }
      listed.emplace_back(entry_key(divided), std::move(form));
    }
    modules.emplace_back(groups[g][0].module, Value::Dict{{"neurons", part.whole},
                                                          {"entries", std::move(listed)},
                                                          {"blocks", std::move(blocks)}});
  }
  return Value::Dict{{"folder", shard_folder(manifest).filename().string()},
                     {"save", save},
                     {"modules", std::move(modules)}};
}

void remove_old_shards(const Value& listing, const fs::path& path, Store& store) {
  if (typeid(store) != typeid(FileStore)) return;  // even a derived one may keep them elsewhere
  const fs::path folder = shard_folder(follow_links(path));
  std::error_code ignored;
  std::map<std::string, bool> needed;  // by save
  if (!listing.is_none()) needed[listing.at("save").as<std::string>()] = true;
  for (const auto& file : fs::directory_iterator(folder, ignored)) {
    const std::string name = file.path().filename(), save = name.substr(0, name.find('-'));
    if (!name.ends_with(".pt") && !name.ends_with(".pt.partial")) continue;
    if (!needed.contains(save)) needed[save] = has_other_manifest(follow_links(path), save);
    if (!needed[save]) fs::remove(file.path(), ignored);
  }
  if (listing.is_none() && fs::is_directory(folder, ignored)) fs::remove(folder, ignored);
}

}  // namespace snn
