#pragma once

#include <torch/nn/modules/container/any.h>

#include "snn/core/module.h"

namespace snn {

/// Any module with a `forward` from a tensor to a tensor, as a member of a network. One that is no
/// `snn::Module` is called once per step.
class Member {
 public:
  template <class Impl>
  Member(std::shared_ptr<Impl> module) : module_(module) {
    if constexpr (!std::is_base_of_v<Module, Impl>) {
      foreign_ = wrap(torch::nn::AnyModule(std::move(module)));
    }
  }
  template <class Impl>
  Member(const torch::nn::ModuleHolder<Impl>& holder) : Member(holder.ptr()) {}

  const std::shared_ptr<torch::nn::Module>& module() const { return module_; }

 private:
  friend class NetworkImpl;
  static std::shared_ptr<Module> wrap(torch::nn::AnyModule module);
  Module& stage() const;
  /// A spiking module of the same type and options, without its state; or a clone of a torch
  /// module.
  Member blank() const;

  std::shared_ptr<torch::nn::Module> module_;
  std::shared_ptr<Module> foreign_;
};

/// The options that all containers have.
template <class Self>
struct ContainerOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::optional<double>> dt{this, "dt", unset, "length of a step, ms", above(0)};
  Option<bool> exact{
      this, "exact", false,
      "bit-identical results for any split of the steps, and any number of threads and ranks; on a "
      "GPU, deterministic algorithms"};
};

struct NetworkOptions : ContainerOptions<NetworkOptions> {
  Optional<std::string> input{this, "input", unset, "member that takes the input; else the first"};
  Optional<std::string> output{this, "output", unset,
                               "member that gives the output; else the last population"};
  Option<Description> modules{this, "modules", Description::object(),
                              "members by name, each with optional from, to, port and tags"};
  Option<bool> in_order{this, "in_order", false,
                        "add the members in the order written; else populations before edges"};
};

/// Connections from every population of one assembly to every population of another.
struct ProjectionOptions : Options<ProjectionOptions> {
  Option<std::string> from_tag{this, "from_tag", "", "only sources with this tag"};
  Option<std::string> to_tag{this, "to_tag", "", "only targets with this tag"};
  Option<Description> connection{this, "connection", required,
                                 "each connection; in_features and out_features are filled in"};
};

/// A graph of named populations and the connections between them. A member that is itself a
/// network is an assembly, and its members have dotted names. `replace_module` puts another spiking
/// module in a member's place. docs/models.md gives the order within a step.
///
///     Network net(NetworkOptions().dt(0.1));
///     net->add("cells", LIF(100));
///     net->connect("recurrent", "cells", "cells", Linear(100, 100));
class NetworkImpl : public Module {
 public:
  using Options = NetworkOptions;

  explicit NetworkImpl(const NetworkOptions& options = {});

  /// Adds a population, an assembly or any other module.
  void add(const std::string& name, Member member, std::vector<std::string> tags = {});
  /// Adds a module that is fed by `from`, such as a monitor or a decoder.
  void tap(const std::string& name, const std::string& from, Member member);
  /// Adds a connection from one member to a port of another. Inputs to one port are summed.
  void connect(const std::string& name, const std::string& from, const std::string& to,
               Member connection, const std::string& port = "");
  /// Feeds the output of one member straight into a port of another.
  void link(const std::string& from, const std::string& to, const std::string& port = "");
  /// Adds a connection `<name>_<source>_<target>`, tagged `name`, for each selected pair.
  void project(const std::string& name, const std::string& from, const std::string& to,
               const ProjectionOptions& options, const std::string& port = "");

  /// The members' names, in the order of adding.
  std::vector<std::string> names() const;
  /// The dotted names of the members that carry `tag`, assemblies searched too.
  std::vector<std::string> tagged(const std::string& tag) const;
  /// The member with a dotted name: `net->get<LIF>("cortex.cells")`.
  template <class Holder>
  Holder get(const std::string& name) {
    auto found = std::dynamic_pointer_cast<typename Holder::ContainedType>(
        find_module(*this, name).shared_from_this());
    if (!found) throw Error("member '", name, "' is of another type than the one asked for");
    return found;
  }

  Description describe() const override;
  std::optional<Shape> input_shape() const override;
  std::optional<Shape> output_shape() const override;
  std::vector<std::string> ports() const override;
  void pretty_print(std::ostream& stream) const override;
  /// A frozen network trains those of its members that are not frozen.
  void train(bool on = true) override;

 protected:
  struct Entry {
    std::string name;
    Member member;
    std::vector<std::string> tags = {};
    std::string from = {}, to = {}, port = {};

    bool is_edge() const { return !from.empty() || !to.empty(); }
  };

  const std::vector<Entry>& entries() const { return entries_; }
  /// Whether each member feeds the next, and nothing else.
  bool is_chain() const;
  Description describe(const Entry& entry) const;
  /// `type`, and the options that all containers have.
  Description describe_container(const std::string& type) const;
  /// Makes blanks of this one's members the members of another container.
  std::shared_ptr<Module> copy_into(std::shared_ptr<NetworkImpl> copy) const;

  void expand(Graph& graph, const std::string& path) override;
  std::shared_ptr<Module> blank() const override;
  void refresh() override;

 private:
  friend torch::nn::Module& find_module(torch::nn::Module&, const std::string&);

  struct Link {
    std::string from, to, port;
    size_t position;  // how many members there were
  };

  NetworkOptions container_options() const;
  void follow_children() override;
  void insert(Entry entry);
  void admit(const Member& member);
  void introduce_members();
  const Clock* present_time() const;
  static void join_at(const Clock& now, Module& newcomer);
  torch::nn::Module* member_at(const std::string& path) const;
  std::vector<std::string> tags_of(const std::string& path) const;
  void add_described(const std::string& name, Description description);
  Description sized(Description connection, const std::string& from, const std::string& to,
                    const std::string& port);
  std::vector<std::string> populations(const std::string& name, const std::string& tag);
  std::string terminal(bool input) const;
  Module* terminal_module(bool input) const;
  void introduce(const std::string& from, const std::string& to);
  void check_member(const std::string& name);
  void check_edge(const std::string& from, const std::string& to, const std::string& port);
  const torch::nn::Module* end_at(const std::string& name, bool target);
  void check_target(const std::string& to, const std::string& port);

  std::vector<Entry> entries_;
  std::unordered_map<std::string, size_t> positions_;  // among the entries, by name
  size_t last_population_ = 0;
  std::vector<const torch::nn::Module*> known_children_;
  std::vector<Link> links_;
  std::optional<std::string> input_, output_;
};
TORCH_MODULE(Network);

namespace detail {
/// Whether `module` stands in for a member that is no `snn::Module`.
bool wraps_torch_module(const Module& module);

/// The modules next to a connection, wherever inside `root` it is. Either may be null.
struct Neighbours {
  Module* source = nullptr;
  Module* target = nullptr;
};
/// The module that feeds `module`, if `wanted` holds for it, and the nearest such after it.
Neighbours neighbours(torch::nn::Module& root, const Module& module,
                      const std::function<bool(const Module&)>& wanted);
}  // namespace detail

}  // namespace snn
