#include "snn/io/checkpoint.h"

#include <torch/types.h>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/comparison.h"
#include "checkpoint/descriptions.h"
#include "checkpoint/setups.h"
#include "checkpoint/shards.h"
#include "dotted.h"
#include "files/byte_reader.h"
#include "tensors/assignment.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

constexpr const char* kCheckpointFormat = "snn checkpoint";
constexpr int64_t kCheckpointVersion = 1;

const char* role_of(const Stateful& part) {
  if (dynamic_cast<const Rule*>(&part) != nullptr) return "rule";
  if (dynamic_cast<const Optimizer*>(&part) != nullptr) return "optimizer";
  return dynamic_cast<const Schedule*>(&part) != nullptr ? "schedule" : "other";
}

/// Visits a module before its children, so that a child's mode can override its parent's.
void each_module(torch::nn::Module& module, const std::string& path,
                 const std::function<void(const std::string&, torch::nn::Module&)>& visit) {
  visit(path, module);
  for (const auto& child : module.named_children()) {
    each_module(*child.value(), join_path(path, child.key()), visit);
  }
}

std::string mode_of(const torch::nn::Module& module) {
  const auto* spiking = dynamic_cast<const Module*>(&module);
  if (spiking != nullptr && spiking->frozen()) return "frozen";
  return module.is_training() ? "train" : "eval";
}

void set_mode(torch::nn::Module& module, const std::string& mode) {
  if (mode_of(module) == mode) return;
  if (dynamic_cast<Module*>(&module) != nullptr) freeze(module, mode == "frozen");
  module.train(mode == "train");
}

void check_format(const Value& contents) {
  if (!is_checkpoint(contents)) {
    throw FileError("not a checkpoint of this library; to take weights from it, build the network ",
                    "and call load_state_dict");
  }
  const int64_t version = contents.at("version").as<int64_t>();
  if (version > kCheckpointVersion) {
    throw FileError("the checkpoint has format version ", version,
                    ", and this release reads up to ", kCheckpointVersion, "; upgrade snn");
  }
}

/// The ranks that a network is partitioned among, or else this process alone.
std::shared_ptr<Communicator> ranks_of(torch::nn::Module& network) {
  const auto ranks = communicator_of(network);
  return ranks ? ranks : Communicator::single();
}

}  // namespace

Checkpoint& Checkpoint::add(const std::string& name, Stateful& part) {
  if (std::ranges::count(parts_, name, &decltype(parts_)::value_type::first) > 0) {
    throw Error("the checkpoint already has a part named '", name, "'");
  }
  parts_.emplace_back(name, &part);
  return *this;
}

Checkpoint& Checkpoint::add(Stateful& part) {
  const std::string type = registered_name(typeid(part)).value_or(role_of(part));
  std::string name = type;
  for (int n = 2; std::ranges::count(parts_, name, &decltype(parts_)::value_type::first) > 0; ++n) {
    name = concat(type, "_", n);
  }
  return add(name, part);
}

Checkpoint& Checkpoint::extra(const std::string& name, std::function<Value()> save,
                              std::function<void(const Value&)> load) {
  if (std::ranges::count(extras_, name, &Extra::name) > 0) {
    throw Error("the checkpoint already has extra state named '", name, "'");
  }
  extras_.push_back({name, std::move(save), std::move(load)});
  return *this;
}

Checkpoint& Checkpoint::ignore(const std::string& name) {
  std::vector<std::string> known;
  for (const auto& entry : state_entries(*network_)) known.push_back(entry.name);
  for (const auto& [owner, part] : parts_) {
    for (const auto& entry : part->declared_state()) known.push_back(join_path(owner, entry.name));
  }
  if (std::ranges::none_of(known, [&](const auto& entry) { return is_within(entry, name); })) {
    throw Error("cannot ignore '", name, "': no state has that name", suggest(name, known));
  }
  ignored_.insert(name);
  return *this;
}

bool Checkpoint::is_ignored(const std::string& name) const {
  return std::ranges::any_of(ignored_, [&](const auto& path) { return is_within(name, path); });
}

std::vector<StateEntry> Checkpoint::kept(std::vector<StateEntry> entries,
                                         const std::string& owner) const {
  std::erase_if(entries, [&](const auto& entry) {
    return is_ignored(join_path(owner, entry.name)) || elsewhere_.contains({owner, entry.name});
  });
  return entries;
}

Value::Dict Checkpoint::kept(Value::Dict tensors, const std::string& owner) const {
  std::erase_if(tensors, [&](const auto& tensor) {
    return elsewhere_.contains({owner, tensor.first});
  });
  return tensors;
}

std::vector<DividedEntry> Checkpoint::divided_entries() const {
  std::vector<DividedEntry> all, divided;
  for (auto& entry : kept(state_entries(*network_), "")) all.push_back({"", "", std::move(entry)});
  for (const auto& [name, part] : parts_) {
    for (auto& entry : kept(part->declared_state(), name))
      all.push_back({"", name, std::move(entry)});
  }
  std::unordered_map<const Module*, std::vector<const DividedEntry*>> by_owner;
  for (const DividedEntry& item : all) {
    if (item.entry.division.kind != Division::whole) by_owner[item.entry.owner].push_back(&item);
  }
  for (const auto& [path, module] : spiking_modules(*network_)) {
    if (!module->part()) continue;
    for (const DividedEntry* item : by_owner[module])
      divided.push_back({path, item->part, item->entry});
  }
  for (const auto& group : by_module(divided)) require_wiring(group);
  return divided;
}

Checkpoint Checkpoint::without(const std::vector<DividedEntry>& divided) const {
  Checkpoint rest = *this;
  for (const DividedEntry& item : divided) rest.elsewhere_.emplace(item.part, item.entry.name);
  return rest;
}

Value Checkpoint::contents() const {
  const Internals::Reservation reserved(*network_);
  const auto* spiking = dynamic_cast<const Module*>(network_);
  std::vector<StateEntry> weights;
  std::vector<StateEntry> state;
  for (auto& entry : kept(state_entries(*network_), "")) {
    (is_weight(entry) ? weights : state).push_back(std::move(entry));
  }
  warn_of_tied_weights(weights);
  Value::Dict modes;
  for (const auto& [path, mode] : modes_of(*network_)) {
    if (!is_ignored(path)) modes.emplace_back(path, mode);
  }
  Value::Dict parts;
  for (const auto& [name, part] : parts_) {
    Value::Dict saved = {{"role", role_of(*part)},
                         {"description", to_value(description_or_null(part, network_))},
                         {"state", entry_values(kept(part->declared_state(), name))}};
    if (const auto* optimizer = dynamic_cast<const Optimizer*>(part)) {
      saved.emplace_back("parameters", to_value(parameter_names(*network_, *optimizer)));
    }
    parts.emplace_back(name, std::move(saved));
  }
  Value::Dict extras;
  for (const Extra& extra : extras_) extras.emplace_back(extra.name, extra.save());
  const auto dtype = (spiking != nullptr ? spiking->placement() : Placement()).dtype;
  const Description network = description_or_null(spiking);
  return Value::Dict{{"format", kCheckpointFormat},
                     {"version", kCheckpointVersion},
                     {"network", to_value(network)},
                     {"options", network.is_null() ? to_value(options_within(*network_)) : Value()},
                     {"dtype", dtype_name(dtype)},
                     {"state_dict", entry_values(weights)},
                     {"state", entry_values(state)},
                     {"modes", std::move(modes)},
                     {"setup", save_setups(*network_)},
                     {"parts", std::move(parts)},
                     {"extra", std::move(extras)},
                     {"ignored", Value::List(ignored_.begin(), ignored_.end())}};
}

void Checkpoint::check_matches(const Value& contents) const {
  check_format(contents);
  if (const auto saved = ignored_in(contents); saved != ignored_) {
    throw FileError("it was saved ignoring [", c10::Join(", ", saved), "], but now [",
                    c10::Join(", ", ignored_), "] is ignored; the two sets must match");
  }
  Internals::settle(*network_);
  check_setups(*network_, contents);
  if (const Value* options = contents.find("options"); options && !options->is_none()) {
    compare_options(to_description(*options), *network_);
  }
  if (const auto difference = network_difference(contents, *network_); !difference.empty()) {
    throw FileError("it holds a different network (", difference,
                    "); to take only its weights, call load_state_dict");
  }
}

void Checkpoint::restore(const Value& contents, const std::string& source) const {
  FileStore files;
  if (communicator_of(*network_)) return restore_divided([&] { return contents; }, source, files);
  restore_whole(contents, source);
}

// No rank changes its state until every rank has checked its shards.
void Checkpoint::restore_divided(const std::function<Value()>& read,
                                 const std::filesystem::path& path, Store& store) const {
  const auto ranks = communicator_of(*network_);
  const auto divided = divided_entries();
  Value contents;
  std::function<void()> read_share;
  ranks->together([&] {
    contents = read();
    naming(path, [&] {
      check_matches(contents);
      read_share = prepare_share(divided, contents, path, store);
    });
  });
  without(divided).restore_whole(contents, path.string());
  ranks->together(read_share);
}

void Checkpoint::restore_whole(const Value& contents, const std::string& source) const {
  const Internals::Reservation reserved(*network_);
  const auto ranks = ranks_of(*network_);
  const auto on_every_rank = [&](const auto& stage) {
    ranks->together([&] { naming(source, stage); });
  };
  std::vector<Assignment> assignments;
  Modes modes;
  on_every_rank([&] {
    check_matches(contents);
    Value::Dict tensors = contents.at("state_dict").as<Value::Dict>();
    std::ranges::copy(contents.at("state").as<Value::Dict>(), std::back_inserter(tensors));
    assignments.emplace_back(kept(state_entries(*network_), ""), kept(tensors, ""))
        .require_complete(source, "Build the same network, or take weights with load_state_dict.");
    for (const auto& part : parts_) {
      const Value& saved =
          naming("parts", [&]() -> const Value& { return contents.at("parts").at(part.first); });
      const auto* optimizer = dynamic_cast<const Optimizer*>(part.second);
      compare_part(part.first, saved, description_or_null(part.second, network_),
                   optimizer ? parameter_names(*network_, *optimizer) : Description());
      assignments
          .emplace_back(kept(part.second->declared_state(), part.first),
                        kept(saved.at("state").as<Value::Dict>(), part.first))
          .require_complete(concat(source, ": part '", part.first, "'"),
                            "Build it with the options that it was saved with.");
    }
    for (const auto& mode : contents.at("modes").as<Value::Dict>()) {
      modes[mode.first] = mode.second.as<std::string>();
    }
    naming("extra", [&] {
      for (const Extra& extra : extras_) contents.at("extra").at(extra.name);
    });
  });
  on_every_rank([&] {
    for (const Extra& extra : extras_) extra.load(contents.at("extra").at(extra.name));
  });
  on_every_rank([&] {
    set_modes(*network_, modes);
    for (const Assignment& assignment : assignments) assignment.apply();
    finish_restore(*network_, contents,
                   [&](const std::string& path) { return !is_ignored(join_path(path, "clock")); });
  });
}

void Checkpoint::save(const std::filesystem::path& path, Store& store) const {
  const Internals::Reservation reserved(*network_);
  // The manifest is written last, so the old checkpoint stays valid until every shard is on disk.
  const auto divided = divided_entries();
  const Value shards = divided.empty() ? Value() : write_shards(divided, path, store);
  const auto ranks = ranks_of(*network_);
  ranks->together([&] {
    if (ranks->rank() != 0) return;
    Value::Dict tree = without(divided).contents().as<Value::Dict>();
    if (!shards.is_none()) tree.emplace_back("shards", shards);
    const auto out = store.create(path);
    naming(path, [&] { write_pt(*out, tree); });
    out->commit();
    remove_old_shards(shards, path, store);
  });
}

void Checkpoint::save(const std::filesystem::path& path) const {
  FileStore files;
  save(path, files);
}

void Checkpoint::load(const std::filesystem::path& path, Store& store) const {
  if (communicator_of(*network_))
    return restore_divided([&] { return read_value(path, store); }, path, store);
  restore_whole(merge_shards(read_value(path, store), path, store), path.string());
}

void Checkpoint::load(const std::filesystem::path& path) const {
  FileStore files;
  load(path, files);
}

Value read_merged(const std::filesystem::path& path) {
  FileStore files;
  return merge_shards(read_value(path, files), path, files);
}

Checkpoint Model::checkpoint() const {
  Checkpoint all(*network);
  for (const auto& rule : rules) all.add(*rule);
  if (optimizer) all.add(*optimizer);
  if (schedule) all.add(*schedule);
  return all;
}

Modes modes_of(torch::nn::Module& network) {
  Modes modes;
  each_module(network, "", [&](const std::string& path, const torch::nn::Module& module) {
    modes[path] = mode_of(module);
  });
  return modes;
}

void set_modes(torch::nn::Module& network, const Modes& modes) {
  each_module(network, "", [&](const std::string& path, torch::nn::Module& module) {
    if (modes.contains(path)) set_mode(module, modes.at(path));
  });
}

bool is_checkpoint(const Value& contents) {
  const Value* format = contents.find("format");
  return format != nullptr && format->is<std::string>() &&
         format->as<std::string>() == kCheckpointFormat;
}

void check_checkpoint_format(const Value& contents, const std::string& source) {
  naming(source, [&] { check_format(contents); });
}

std::set<std::string> ignored_in(const Value& contents) {
  std::set<std::string> names;
  for (const Value& name : contents.at("ignored").as<Value::List>()) {
    names.insert(name.as<std::string>());
  }
  return names;
}

Description parameter_names(const torch::nn::Module& network, const Optimizer& optimizer) {
  std::map<const void*, std::string> known;
  for (const auto& item : network.named_parameters()) {
    known.emplace(item.value().unsafeGetTensorImpl(), item.key());
  }
  auto names = Description::array();
  for (const Tensor& parameter : optimizer.parameters()) {
    const auto found = known.find(parameter.unsafeGetTensorImpl());
    if (found == known.end()) return nullptr;
    names.push_back(found->second);
  }
  return names;
}

std::vector<Tensor> parameters_named(const torch::nn::Module& network, const Description& names) {
  if (names.is_null()) return network.parameters();
  const auto all = network.named_parameters();
  std::vector<std::string> keys;
  decode(names, keys);
  std::vector<Tensor> parameters;
  for (const auto& key : keys) {
    if (!all.contains(key))
      throw OptionError({}, "no parameter '" + key + "'" + suggest(key, all.keys()));
    parameters.push_back(all[key]);
  }
  return parameters;
}

}  // namespace snn
