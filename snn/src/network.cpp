#include "snn/core/network.h"

#include "dotted.h"
#include "graph.h"
#include "internals.h"
#include "late_wiring.h"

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

bool has_option(const Description& module, std::string_view name) {
  const auto& types = module_types().types();
  const Description type = module.value("type", Description());
  if (!type.is_string() || !types.contains(type)) return false;
  return find_option(*types.at(type).options(), name) != nullptr;
}

// A stimulus may have a 'to' alone.
bool describes_edge(const Description& member) {
  return member.contains("from") || (member.contains("to") && !has_option(member, "to"));
}

// Moves a member's options out of the way of the keys that place it in its network.
void make_room_for(std::initializer_list<const char*> keys, Description& member) {
  for (const char* key : keys) {
    if (!member.contains(key)) continue;
    Description value = member[key];
    member.erase(key);
    member["options"][key] = std::move(value);
  }
}

}  // namespace

NetworkImpl::NetworkImpl(const NetworkOptions& options)
    : input_(options.input()), output_(options.output()) {
  const bool late = take_late_wiring();
  options.validate();
  if (const auto& dt = options.dt()) set_own_dt(*dt);
  if (options.exact()) set_exact(*this);
  within("modules", [&] {
    if (!options.modules().is_object()) throw OptionError({}, "expected a map of names to modules");
    // Members first, so that a connection may be written before the populations that it joins.
    for (const bool edges : {false, true}) {
      for (const auto& item : options.modules().items()) {
        if ((describes_edge(item.value()) && !options.in_order()) != edges) continue;
        within(item.key(), [&] { add_described(item.key(), item.value()); });
      }
    }
  });
  if (input_) within("input", [&] { check_member(*input_); });
  if (output_) within("output", [&] { check_member(*output_); });
  if (!late) snn::finish_wiring(*this);
}

// While a network is being built from C++, its `input` and `output` are still to come.
void NetworkImpl::check_member(const std::string& name) {
  if (entries_.empty() || member_at(name)) return;
  const auto names = named_modules("", false).keys();
  throw OptionError({}, concat("unknown member '", name, "'", suggest(name, names)));
}

// The module at a dotted path, or null. Unlike torch's look-ups, it copies no list of children.
torch::nn::Module* NetworkImpl::member_at(const std::string& path) const {
  const size_t dot = path.find('.');
  const auto found = positions_.find(path.substr(0, dot));
  if (found == positions_.end()) return nullptr;
  torch::nn::Module* member = entries_[found->second].member.module().get();
  if (dot == std::string::npos) return member;
  const std::string rest = path.substr(dot + 1);
  if (const auto* assembly = dynamic_cast<NetworkImpl*>(member)) return assembly->member_at(rest);
  const auto inside = member->named_modules("", false);
  return inside.contains(rest) ? inside[rest].get() : nullptr;
}

std::vector<std::string> NetworkImpl::tags_of(const std::string& path) const {
  const size_t dot = path.find('.');
  const Entry& entry = entries_[positions_.at(path.substr(0, dot))];
  if (dot == std::string::npos) return entry.tags;
  const auto* assembly = dynamic_cast<NetworkImpl*>(entry.member.module().get());
  return assembly ? assembly->tags_of(path.substr(dot + 1)) : std::vector<std::string>();
}

void NetworkImpl::check_edge(const std::string& from, const std::string& to,
                             const std::string& port) {
  if (entries_.empty()) throw OptionError({"from"}, concat("unknown member '", from, "'"));
  within("from", [&] { check_member(from); });
  if (!to.empty()) check_target(to, port);
}

void NetworkImpl::check_target(const std::string& to, const std::string& port) {
  if (entries_.empty()) throw OptionError({"to"}, concat("unknown member '", to, "'"));
  within("to", [&] { check_member(to); });
  auto* target = dynamic_cast<Module*>(member_at(to));
  if (!target || port.empty() || port == "input") return;
  if (const auto ports = target->ports(); !std::ranges::count(ports, port)) {
    throw OptionError({"port"},
                      concat("'", to, "' has no port '", port, "'", suggest(port, ports)));
  }
}

void NetworkImpl::add_described(const std::string& name, Description description) {
  if (!description.is_object()) throw OptionError({}, "expected a map with a 'type'");
  const auto from = take_key<std::string>(description, "from");
  // A type may have an option of the same name, as Rescale has.
  const bool own_to =
      description.contains("to") && has_option(description, "to") &&
      (from.empty() || !description["to"].is_string() || !member_at(description["to"]));
  const auto to = own_to ? "" : take_key<std::string>(description, "to");
  const auto port = take_key<std::string>(description, "port");
  auto tags = take_key<std::vector<std::string>>(description, "tags");
  if (description.contains("options") && description["options"].is_object() &&
      !has_option(description, "options")) {
    description.update(take_key<Description>(description, "options"));
  }
  if (!from.empty()) {
    check_edge(from, to, port);
  } else if (!to.empty() && has_option(description, "neurons") && has_option(description, "stop")) {
    check_target(to, port);
  } else if (!(to + port).empty()) {
    throw OptionError({}, "'to' and 'port' need a 'from', except that a stimulus has a 'to' alone");
  }
  if (description.empty() && !to.empty()) return link(from, to, port);
  if (description.contains("type") && description["type"] == "Projection") {
    return project(name, from, to, ProjectionOptions::from(description), port);
  }
  insert(
      {name, create_unwired(sized(description, from, to, port)), std::move(tags), from, to, port});
}

// Fills in the sizes that a connection's two ends imply.
Description NetworkImpl::sized(Description connection, const std::string& from,
                               const std::string& to, const std::string& port) {
  if (to.empty() || !connection.contains("type") || !connection["type"].is_string())
    return connection;
  const auto type = module_types().types().find(connection["type"]);
  if (type == module_types().types().end()) return connection;
  const auto options = type->second.options();
  for (const AnyOption* option : options->list()) {
    const std::string key = option->name();
    const bool source = key == "in_features" || key == "features";
    const bool target = key == "out_features" || (key == "neurons" && from.empty());
    if ((!source && !target) || connection.contains(key)) continue;
    const auto* end = dynamic_cast<Module*>(member_at(source ? from : to));
    if (!end) continue;
    auto shape = source ? end->output_shape() : end->port_shape(port);
    if (!shape && !source) shape = end->input_shape();
    if (shape && !shape->empty()) connection[key] = shape->numel();
  }
  return connection;
}

// The population that an edge reaches, or that it leaves: within assemblies, and behind monitors.
const torch::nn::Module* NetworkImpl::end_at(const std::string& name, bool target) {
  torch::nn::Module* const member = member_at(name);
  if (auto* assembly = dynamic_cast<NetworkImpl*>(member); assembly && !assembly->entries_.empty())
    return assembly->end_at(assembly->terminal(target), target);
  const auto* module = dynamic_cast<Module*>(member);
  const auto found = positions_.find(name);
  if (target || !module || module->spiking() || found == positions_.end()) return member;
  const std::string& from = entries_[found->second].from;
  return from.empty() ? member : end_at(from, false);
}

void NetworkImpl::insert(Entry entry) {
  const std::string& name = entry.name;
  if (name.empty() || name.find_first_of(".:") != std::string::npos) {
    throw OptionError({},
                      concat("'", name, "' cannot name a member: it is empty or has '.' or ':'"));
  }
  if (positions_.contains(name)) {
    throw OptionError({}, concat("there is a member '", name, "' already; choose another name"));
  }
  admit(entry.member);
  if (auto* edge = entry.member.module()->as<Module>();
      edge && !entry.from.empty() && !entry.to.empty())
    Internals::join(*edge, end_at(entry.from, false) == end_at(entry.to, true));
  known_children_.push_back(register_module(name, entry.member.module()).get());
  positions_[name] = entries_.size();
  if (!entry.is_edge()) last_population_ = entries_.size();
  entries_.push_back(std::move(entry));
  Internals::revise(*this);
  const Entry& edge = entries_.back();
  if (!edge.to.empty()) introduce(edge.name, edge.to);
  if (!edge.from.empty()) introduce(edge.from, edge.name);
}

// Gives a new member the network's step length, placement and time.
void NetworkImpl::admit(const Member& member) {
  if (!member.module()) throw Error("a member of a network cannot be null; build the module first");
  torch::nn::Module& module = *member.module();
  Internals::offer_dt(module, dt());
  if (exact()) set_exact(module);
  // An empty network takes the placement of its first member; later ones take the network's.
  const Placement theirs = member.stage().placement();
  if (entries_.empty() && placement() == Placement()) {
    move_declared_state(theirs);
  } else if (theirs == Placement() && theirs != placement()) {
    module.to(placement().device, placement().dtype);
    if (member.foreign_) member.stage().to(placement().device, placement().dtype);
  }
  if (const Clock* now = present_time(); now && now->step > 0) join_at(*now, member.stage());
}

// The clock of its first spiking module. A container's own clock counts no steps.
const Clock* NetworkImpl::present_time() const {
  for (const Entry& entry : entries_) {
    if (entry.member.foreign_) continue;
    const auto* assembly = dynamic_cast<const NetworkImpl*>(&entry.member.stage());
    const Clock* clock = assembly ? assembly->present_time() : &entry.member.stage().clock();
    if (clock) return clock;
  }
  return nullptr;
}

// A stimulus or a monitor that joins in mid-run counts time as the rest of the network does.
void NetworkImpl::join_at(const Clock& now, Module& newcomer) {
  if (const auto* assembly = dynamic_cast<const NetworkImpl*>(&newcomer)) {
    for (const Entry& entry : assembly->entries_) join_at(now, entry.member.stage());
  } else if (Clock& clock = Internals::clock(newcomer); clock.step == 0) {
    clock.sample = now.sample;
    clock.step = now.step;
  }
}

// `replace_module` and `unregister_module` are torch's own and not virtual, so their work is
// noticed afterwards.
void NetworkImpl::follow_children() {
  const auto address = [](const auto& child) -> const torch::nn::Module* { return child.get(); };
  if (std::ranges::equal(children(), known_children_, {}, address)) return;
  const auto named = named_children();
  known_children_.clear();  // so that it looks again after a refusal
  for (Entry& entry : entries_) {
    const auto* child = named.find(entry.name);
    if (child && *child == entry.member.module()) continue;
    const auto replacement = child ? std::dynamic_pointer_cast<Module>(*child) : nullptr;
    if (!replacement) {
      throw Error("the member '", entry.name, "' was ",
                  child ? "replaced by a module that is no snn::Module" : "unregistered",
                  ", which a network cannot follow; put the old ",
                  "one back, or build a new network");
    }
    for_each_spiking(*entry.member.module(), [&](const Module& old) {
      if (Internals::observers(old).empty()) return;
      throw Error("the member '", entry.name, "' was replaced, but a rule is attached to the old ",
                  "one; destroy that rule, and build it again for the new one");
    });
    admit(replacement);
    entry.member = replacement;
    Internals::revise(*this);
  }
  introduce_members();
  for (const auto& child : named) known_children_.push_back(child.value().get());
}

void NetworkImpl::introduce_members() {
  for (const Entry& edge : entries_) {
    if (!edge.to.empty()) introduce(edge.name, edge.to);
    if (!edge.from.empty()) introduce(edge.from, edge.name);
  }
  for (const Link& link : links_) introduce(link.from, link.to);
}

void NetworkImpl::introduce(const std::string& from, const std::string& to) {
  const auto innermost = [&](const std::string& name, bool input) {
    auto* module = dynamic_cast<Module*>(member_at(name));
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
  Internals::revise(*this);
  introduce(from, to);
}

// The populations that `name` stands for: itself, or those inside it if it is an assembly.
std::vector<std::string> NetworkImpl::populations(const std::string& name, const std::string& tag) {
  auto* assembly = dynamic_cast<NetworkImpl*>(member_at(name));
  std::vector<std::string> found;
  if (!assembly) {
    if (tag.empty() || std::ranges::count(tags_of(name), tag)) found.push_back(name);
    return found;
  }
  for (const Entry& entry : assembly->entries_) {
    if (entry.is_edge()) continue;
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
        return module_types().create(sized(options.connection(), source, target, port));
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
  return entries_[input ? 0 : last_population_].name;
}

Module* NetworkImpl::terminal_module(bool input) const {
  return entries_.empty() ? nullptr : dynamic_cast<Module*>(member_at(terminal(input)));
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
    if (i == entries_.size()) break;
    const Entry& entry = entries_[i];
    if (!entry.from.empty()) graph.link(graph.exit(inside(entry.from)), inside(entry.name), "");
    if (!entry.to.empty()) graph.link(graph.exit(inside(entry.name)), inside(entry.to), entry.port);
  }
  graph.alias(path, inside(terminal(true)), inside(terminal(false)));
}

bool NetworkImpl::is_chain() const {
  if (entries_.empty()) return true;
  const auto tagged = [](const Entry& entry) { return !entry.tags.empty(); };
  if (links_.size() + 1 != entries_.size() || std::ranges::any_of(entries_, tagged)) return false;
  for (size_t i = 0; i < links_.size(); ++i) {
    const Entry& next = entries_[i + 1];
    if (links_[i].from != entries_[i].name || links_[i].to != next.name ||
        !links_[i].port.empty() || next.is_edge()) {
      return false;
    }
  }
  return true;
}

NetworkOptions NetworkImpl::container_options() const {
  NetworkOptions options;
  options.input(input_);
  options.output(output_);
  if (Internals::setup_of(*this).own_dt) options.dt(dt());
  options.exact(exact());
  return options;
}

Description NetworkImpl::describe_container(const std::string& type) const {
  apply_changes();
  if (known_children_.size() > entries_.size()) {
    for (const auto& child : named_children()) {
      if (positions_.contains(child.key()) || state_entries(*child.value()).empty()) continue;
      throw Error("'", child.key(),
                  "' is registered in the network but is no member of it, so the ",
                  "network cannot describe itself; add it with add()");
    }
  }
  Description description = {{"type", type}};
  description.update(container_options().describe());
  description.erase("modules");
  description.erase("in_order");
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
  // A member states its dt where that differs from the network's. An assembly states any but 1.
  const Module& member = entry.member.stage();
  if (member.dt() == dt()) {
    const bool plain_container = description.contains("modules") ||
                                 description.contains("layers") || description.contains("neuron");
    if (!plain_container && !Internals::setup_of(member).own_dt) description.erase("dt");
  } else if (has_option(description, "dt")) {
    description["dt"] = member.dt();
  }
  return description;
}

Description NetworkImpl::describe() const {
  auto description = describe_container("Network");
  const auto is_population = [](const Entry& entry) { return !entry.is_edge(); };
  // The order of adding decides which edges are recurrent.
  if (!std::ranges::is_partitioned(entries_, is_population)) description["in_order"] = true;
  // Appended to directly, since a look-up in it takes linear time.
  auto& modules =
      (description["modules"] = Description::object()).get_ref<Description::object_t&>();
  modules.reserve(entries_.size() + links_.size());
  const auto note_ends = [](Description& edge, const auto& ends) {
    if (!ends.from.empty()) edge["from"] = ends.from;
    if (!ends.to.empty()) edge["to"] = ends.to;
    if (!ends.port.empty()) edge["port"] = ends.port;
  };
  auto link = links_.begin();
  for (size_t i = 0; i <= entries_.size(); ++i) {
    for (; link != links_.end() && link->position == i; ++link) {
      note_ends(
          modules.Container::emplace_back(concat("link:", link - links_.begin()), nullptr).second,
          *link);
    }
    if (i == entries_.size()) break;
    auto& member = modules.Container::emplace_back(entries_[i].name, describe(entries_[i])).second;
    make_room_for({"from", "port", "tags"}, member);
    if (!entries_[i].to.empty()) make_room_for({"to"}, member);
    note_ends(member, entries_[i]);
    if (!entries_[i].tags.empty()) member["tags"] = entries_[i].tags;
  }
  return description;
}

void NetworkImpl::train(bool on) {
  bool thawed = false;
  if (on && frozen()) for_each_spiking(*this, [&](const Module& m) { thawed |= !m.frozen(); });
  if (!thawed) return Module::train(on);
  torch::nn::Module::train(true);  // NOLINT(bugprone-parent-virtual-call)
  for (const auto& child : children()) {
    if (!child->as<Module>()) child->eval();
  }
}

void NetworkImpl::pretty_print(std::ostream& stream) const {
  stream << "snn::" << registered_name(typeid(*this)).value_or("Network");
}

std::shared_ptr<Module> NetworkImpl::copy_into(std::shared_ptr<NetworkImpl> copy) const {
  for (const Entry& entry : std::exchange(copy->entries_, {})) copy->unregister_module(entry.name);
  copy->positions_.clear();
  copy->known_children_.clear();
  copy->input_ = input_;
  copy->output_ = output_;
  Internals::restore_setup(*copy, Internals::setup_of(*this));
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

torch::nn::Module& find_module(torch::nn::Module& root, const std::string& path) {
  if (path.empty()) return root;
  if (const auto* network = dynamic_cast<NetworkImpl*>(&root)) {
    const auto found = network->positions_.find(path);
    const auto children = root.children();
    // The quick way, unless the member has been replaced since the network last looked.
    if (found != network->positions_.end() && found->second < children.size() &&
        children[found->second] == network->entries_[found->second].member.module()) {
      return *children[found->second];
    }
  }
  const auto modules = root.named_modules("", false);
  if (const auto* found = modules.find(path)) return **found;
  throw Error("the network has no member '", path, "'", suggest(path, modules.keys()));
}

detail::Neighbours detail::neighbours(torch::nn::Module& root, const Module& module,
                                      const std::function<bool(const Module&)>& wanted) {
  Neighbours found;
  auto* network = dynamic_cast<Module*>(&root);
  if (!network) return found;
  const Graph& graph = *Graph::resolved(*network);
  const auto& nodes = graph.nodes;
  const auto start = graph.find(&module);
  if (!start) return found;
  if (const auto lag = nodes[*start].chosen_lag) {
    Graph::announce(*nodes[*start].module, lag, graph.feeders(*start));
  }
  if (const auto feeders = graph.feeders(*start); feeders.size() == 1 && wanted(*feeders[0])) {
    found.source = feeders[0];
  }
  // Breadth first, so that a monitor or another branch on the way changes nothing.
  const auto readers = graph.readers();
  std::vector<size_t> queue = {*start};
  std::vector<bool> seen(nodes.size());
  for (size_t next = 0; next < queue.size() && !found.target; ++next) {
    for (const size_t node : readers[queue[next]]) {
      if (!found.target && wanted(*nodes[node].module)) found.target = nodes[node].module;
      if (!seen[node]) queue.push_back(node);
      seen[node] = true;
    }
  }
  return found;
}

SNN_REGISTER(module_types(), NetworkImpl, "Network", "a graph of populations and connections",
             R"({"modules": {"cells": {"type": "LIF", "shape": 6},
                 "loop": {"type": "Linear", "from": "cells", "to": "cells"}}})");

}  // namespace snn
