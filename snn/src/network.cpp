#include "snn/core/network.h"

#include "graph.h"

namespace snn {
namespace {

// Removes a key that belongs to the network from the description of a member.
template <class T>
T take_key(Description& description, const std::string& key) {
  T value{};
  if (description.contains(key)) within(key, [&] { decode(description[key], value); });
  description.erase(key);
  return value;
}

}  // namespace

NetworkImpl::NetworkImpl(const NetworkOptions& options)
    : input_(options.input()), output_(options.output()), dt_option_(options.dt()) {
  options.validate();
  if (dt_option_) set_own_dt(*dt_option_);
  if (options.exact()) set_exact(*this);
  within("modules", [&] {
    if (!options.modules().is_object()) throw OptionError({}, "expected a map of names to modules");
    // Members first, so that a connection may be written before the populations that it joins.
    for (const bool edges : {false, true}) {
      for (const auto& item : options.modules().items()) {
        if (item.value().contains("from") != edges) continue;
        within(item.key(), [&] { add_described(item.key(), item.value()); });
      }
    }
  });
  if (input_) within("input", [&] { check_member(*input_); });
  if (output_) within("output", [&] { check_member(*output_); });
}

// While a network is being built from C++, its `input` and `output` are still to come.
void NetworkImpl::check_member(const std::string& name) {
  const auto members = named_modules("", false);
  if (!members.is_empty() && !members.contains(name)) {
    throw OptionError({}, concat("unknown member '", name, "'", suggest(name, members.keys())));
  }
}

void NetworkImpl::check_edge(const std::string& from, const std::string& to,
                             const std::string& port) {
  if (entries_.empty()) throw OptionError({"from"}, concat("unknown member '", from, "'"));
  within("from", [&] { check_member(from); });
  if (to.empty()) return;
  within("to", [&] { check_member(to); });
  auto* target = dynamic_cast<Module*>(&find_module(*this, to));
  if (!target || port.empty() || port == "input") return;
  if (const auto ports = target->ports(); !std::ranges::count(ports, port)) {
    throw OptionError({"port"},
                      concat("'", to, "' has no port '", port, "'", suggest(port, ports)));
  }
}

void NetworkImpl::add_described(const std::string& name, Description description) {
  if (!description.is_object()) throw OptionError({}, "expected a map with a 'type'");
  const auto from = take_key<std::string>(description, "from");
  const auto to = take_key<std::string>(description, "to");
  const auto port = take_key<std::string>(description, "port");
  auto tags = take_key<std::vector<std::string>>(description, "tags");
  if (from.empty() && !(to + port).empty()) throw OptionError({}, "'to' and 'port' need a 'from'");
  if (!from.empty()) check_edge(from, to, port);
  if (description.empty() && !to.empty()) return link(from, to, port);
  if (description.contains("type") && description["type"] == "Projection") {
    return project(name, from, to, ProjectionOptions::from(description), port);
  }
  insert(
      {name, module_types().create(sized(description, from, to)), std::move(tags), from, to, port});
}

// Fills in the sizes that a connection's two ends imply.
Description NetworkImpl::sized(Description connection, const std::string& from,
                               const std::string& to) {
  if (to.empty() || !connection.contains("type") || !connection["type"].is_string())
    return connection;
  const auto type = module_types().types().find(connection["type"]);
  if (type == module_types().types().end()) return connection;
  const auto options = type->second.options();
  for (const AnyOption* option : options->list()) {
    const std::string key = option->name();
    const bool source = key == "in_features" || key == "features";
    if ((!source && key != "out_features") || connection.contains(key)) continue;
    const auto* end = dynamic_cast<Module*>(&find_module(*this, source ? from : to));
    const auto shape = !end ? std::nullopt : source ? end->output_shape() : end->input_shape();
    if (shape) connection[key] = shape->numel();
  }
  return connection;
}

void NetworkImpl::insert(Entry entry) {
  const std::string& name = entry.name;
  if (name.empty() || name.find_first_of(".:") != std::string::npos) {
    throw OptionError({},
                      concat("'", name, "' cannot name a member: it is empty or has '.' or ':'"));
  }
  if (std::ranges::count(entries_, name, &Entry::name)) {
    throw OptionError({}, concat("there is a member '", name, "' already; choose another name"));
  }
  const auto& module = register_module(name, entry.member.module());
  set_dt(*module, dt());
  if (exact()) set_exact(*module);
  // An empty network takes the placement of its first member; later ones take the network's.
  const Placement& theirs = entry.member.stage().placement();
  if (entries_.empty() && placement() == Placement()) {
    move_declared_state(theirs);
  } else if (theirs == Placement() && theirs != placement()) {
    module->to(placement().device, placement().dtype);
  }
  entries_.push_back(std::move(entry));
  if (const Entry& edge = entries_.back(); !edge.from.empty()) {
    if (!edge.to.empty()) introduce(edge.name, edge.to);
    introduce(edge.from, edge.name);
  }
  refresh();
  Graph::revise();
}

void NetworkImpl::introduce(const std::string& from, const std::string& to) {
  const auto innermost = [&](const std::string& name, bool input) {
    auto* module = dynamic_cast<Module*>(&find_module(*this, name));
    while (auto* inner = dynamic_cast<NetworkImpl*>(module)) module = inner->terminal_module(input);
    return module;
  };
  Module *source = innermost(from, false), *target = innermost(to, true);
  if (source && target) Graph::introduce(*source, *target);
}

void NetworkImpl::refresh() {
  for (const Entry& entry : entries_) {
    Module& stage = entry.member.stage();
    if (entry.member.foreign_ && stage.placement() != placement()) {
      stage.to(placement().device, placement().dtype);
    }
  }
}

void NetworkImpl::add(const std::string& name, Member member, std::vector<std::string> tags) {
  insert({name, std::move(member), std::move(tags)});
}

void NetworkImpl::tap(const std::string& name, const std::string& from, Member member) {
  connect(name, from, "", std::move(member));
}

void NetworkImpl::connect(const std::string& name, const std::string& from, const std::string& to,
                          Member connection, const std::string& port) {
  check_edge(from, to, port);
  insert({name, std::move(connection), {}, from, to, port});
}

void NetworkImpl::link(const std::string& from, const std::string& to, const std::string& port) {
  check_edge(from, to, port);
  links_.push_back({from, to, port, entries_.size()});
  introduce(from, to);
  Graph::revise();
}

// The populations that `name` stands for: itself, or those inside it if it is an assembly.
std::vector<std::string> NetworkImpl::populations(const std::string& name, const std::string& tag) {
  auto* assembly = dynamic_cast<NetworkImpl*>(&find_module(*this, name));
  std::vector<std::string> found;
  if (!assembly) {
    if (tag.empty() || std::ranges::count(tagged(tag), name)) found.push_back(name);
    return found;
  }
  for (const Entry& entry : assembly->entries_) {
    if (!entry.from.empty()) continue;
    const bool whole = std::ranges::count(entry.tags, tag) > 0;
    for (const auto& inner : assembly->populations(entry.name, whole ? "" : tag)) {
      found.push_back(join_path(name, inner));
    }
  }
  return found;
}

void NetworkImpl::project(const std::string& name, const std::string& from, const std::string& to,
                          const ProjectionOptions& options, const std::string& port) {
  options.validate();
  if (to.empty()) throw OptionError({}, "a projection needs 'from' and 'to'");
  check_edge(from, to, "");
  const auto sources = populations(from, options.from_tag());
  const auto targets = populations(to, options.to_tag());
  if (sources.empty() || targets.empty()) {
    const bool source = sources.empty();
    throw OptionError({source ? "from_tag" : "to_tag"},
                      concat("no population in '", source ? from : to, "' has the tag '",
                             source ? options.from_tag() : options.to_tag(), "'"));
  }
  std::vector<Entry> made;
  for (const auto& source : sources) {
    for (const auto& target : targets) {
      check_edge(source, target, port);
      std::string member = concat(name, "_", source, "_", target);
      std::ranges::replace(member, '.', '_');
      const auto connection = within("connection", [&] {
        return module_types().create(sized(options.connection(), source, target));
      });
      made.push_back({member, connection, {name}, source, target, port});
    }
  }
  for (Entry& entry : made) insert(std::move(entry));
}

std::vector<std::string> NetworkImpl::names() const { return named_children().keys(); }

std::vector<std::string> NetworkImpl::tagged(const std::string& tag) const {
  std::vector<std::string> found;
  for (const Entry& entry : entries_) {
    if (std::ranges::count(entry.tags, tag)) found.push_back(entry.name);
    if (const auto* assembly = dynamic_cast<const NetworkImpl*>(&entry.member.stage())) {
      for (const auto& inner : assembly->tagged(tag)) found.push_back(join_path(entry.name, inner));
    }
  }
  return found;
}

// The name of the member that takes the input, or that gives the output.
std::string NetworkImpl::terminal(bool input) const {
  if (const auto& chosen = input ? input_ : output_) return *chosen;
  if (entries_.empty()) throw Error(label(), " is empty; add a member to it");
  const auto population = [](const Entry& entry) { return entry.from.empty(); };
  return input ? entries_.front().name
               : std::find_if(entries_.rbegin(), entries_.rend(), population)->name;
}

Module* NetworkImpl::terminal_module(bool input) const {
  if (entries_.empty()) return nullptr;
  const auto members = named_modules("", false);
  const auto* member = members.find(terminal(input));
  return member ? dynamic_cast<Module*>(member->get()) : nullptr;
}

std::optional<Shape> NetworkImpl::input_shape() const {
  const Module* member = terminal_module(true);
  return member ? member->input_shape() : std::nullopt;
}

std::optional<Shape> NetworkImpl::output_shape() const {
  const Module* member = terminal_module(false);
  return member ? member->output_shape() : std::nullopt;
}

std::vector<std::string> NetworkImpl::ports() const {
  const Module* member = terminal_module(true);
  return member ? member->ports() : Module::ports();
}

void NetworkImpl::expand(Graph& graph, const std::string& path) {
  const auto inside = [&](const std::string& name) { return join_path(path, name); };
  for (const Entry& entry : entries_) graph.expand(entry.member.stage(), inside(entry.name));
  // Edges in the order of adding, which is the order in which a port sums them.
  auto link = links_.begin();
  for (size_t i = 0; i <= entries_.size(); ++i) {
    for (; link != links_.end() && link->position == i; ++link) {
      graph.link(graph.exit(inside(link->from)), inside(link->to), link->port);
    }
    if (i == entries_.size() || entries_[i].from.empty()) continue;
    const Entry& entry = entries_[i];
    graph.link(graph.exit(inside(entry.from)), inside(entry.name), "");
    if (!entry.to.empty()) graph.link(graph.exit(inside(entry.name)), inside(entry.to), entry.port);
  }
  graph.alias(path, inside(terminal(true)), inside(terminal(false)));
}

bool NetworkImpl::is_chain() const {
  if (entries_.empty()) return true;
  if (links_.size() + 1 != entries_.size()) return false;
  for (size_t i = 0; i < links_.size(); ++i) {
    const Entry& next = entries_[i + 1];
    if (links_[i].from != entries_[i].name || links_[i].to != next.name ||
        !links_[i].port.empty() || !next.from.empty()) {
      return false;
    }
  }
  return true;
}

NetworkOptions NetworkImpl::container_options() const {
  return NetworkOptions().input(input_).output(output_).dt(dt_option_).exact(exact());
}

Description NetworkImpl::describe_container(const std::string& type) const {
  Description description = {{"type", type}};
  description.update(container_options().describe());
  description.erase("modules");
  if (!exact()) description.erase("exact");
  if (dt() != 1) description["dt"] = dt();
  return description;
}

Description NetworkImpl::describe(const Entry& entry) const {
  auto description = entry.member.stage().describe();
  if (description.is_null()) {
    throw Error("member '", entry.name, "' (", entry.member.module()->name(), ") is of no ",
                "registered type, so the network cannot describe itself");
  }
  return description;
}

Description NetworkImpl::describe() const {
  auto description = describe_container("Network");
  auto& modules = description["modules"] = Description::object();
  const auto note_ends = [](Description& edge, const auto& ends) {
    if (!ends.from.empty()) edge["from"] = ends.from;
    if (!ends.to.empty()) edge["to"] = ends.to;
    if (!ends.port.empty()) edge["port"] = ends.port;
  };
  auto link = links_.begin();
  for (size_t i = 0; i <= entries_.size(); ++i) {
    for (; link != links_.end() && link->position == i; ++link) {
      note_ends(modules[concat("link:", link - links_.begin())], *link);
    }
    if (i == entries_.size()) break;
    auto& member = modules[entries_[i].name] = describe(entries_[i]);
    note_ends(member, entries_[i]);
    if (!entries_[i].tags.empty()) member["tags"] = entries_[i].tags;
  }
  return description;
}

void NetworkImpl::pretty_print(std::ostream& stream) const {
  stream << "snn::" << registered_name(typeid(*this)).value_or("Network");
}

std::shared_ptr<Module> NetworkImpl::copy_into(std::shared_ptr<NetworkImpl> copy) const {
  copy->input_ = input_;
  copy->output_ = output_;
  copy->dt_option_ = dt_option_;
  if (dt_option_) copy->set_own_dt(*dt_option_);
  set_dt(*copy, dt());
  for (Entry entry : entries_) {
    entry.member = entry.member.blank();
    copy->insert(std::move(entry));
  }
  copy->links_ = links_;
  for (const Link& link : links_) copy->introduce(link.from, link.to);
  return copy;
}

std::shared_ptr<Module> NetworkImpl::blank() const {
  return copy_into(std::make_shared<NetworkImpl>());
}

detail::Neighbours detail::neighbours(torch::nn::Module& root, const Module& module,
                                      const std::function<bool(const Module&)>& wanted) {
  Neighbours found;
  auto* network = dynamic_cast<Module*>(&root);
  if (!network) return found;
  Graph graph(*network);
  const auto& nodes = graph.nodes;
  const auto start = std::ranges::find(nodes, &module, &Graph::Node::module);
  if (start == nodes.end()) return found;
  // Follows an unbranched path until it meets what is wanted.
  const auto walk = [&](const auto& next_of) -> Module* {
    size_t at = start - nodes.begin();
    for (size_t hops = 0; hops < nodes.size(); ++hops) {
      const std::vector<size_t> next = next_of(at);
      for (const size_t node : next) {
        if (wanted(*nodes[node].module)) return nodes[node].module;
      }
      if (next.size() != 1) break;
      at = next[0];
    }
    return nullptr;
  };
  found.source = walk([&](size_t at) {
    const auto& ports = nodes[at].sources;
    const bool adjacent = nodes[at].module == &module;
    return adjacent && ports[0].size() == 1 ? ports[0] : std::vector<size_t>();
  });
  found.target = walk([&](size_t at) { return graph.readers(at); });
  graph.schedule();  // which settles the delays that were left unset
  return found;
}

SNN_REGISTER(module_types(), NetworkImpl, "Network", "a graph of populations and connections",
             R"({"modules": {"cells": {"type": "LIF", "shape": 6},
                 "loop": {"type": "Linear", "from": "cells", "to": "cells"}}})");

}  // namespace snn
