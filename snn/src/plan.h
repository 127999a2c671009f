#pragma once

#include "graph.h"

namespace snn {

/// How a network runs for one set of input names. It is made by named passes, each in linear time:
///
///     flatten          containers become a graph of the modules that do work (`Graph`)
///     resolve delays   unset delays become 0, or 1 on a recurrent edge
///     partition        exchanges of spikes go between the shards of populations
///     sum              several inputs to one port get a node that adds them
///     order            the nodes become a list of stages, in the order of a step; what is not
///                      on a cycle is lifted out from between its stages
///     fuse             a module's output goes row by row into a reader that takes it so
///     segment          stages that depend on each other from step to step are grouped
///
/// The first two do not depend on the inputs, and all plans of a network share their result.
class Plan {
 public:
  static constexpr size_t kNone = SIZE_MAX;

  /// One module, or one input from the caller. Other stages are named by their positions.
  struct Stage {
    Module* module = nullptr;  // null for an input
    std::string path;
    std::vector<size_t> sources;                    // for each port, or kNone
    std::vector<std::optional<Shape>> port_shapes;  // for each port
    std::vector<Module*> feeders;  // of its first port, before any pass inserted nodes
    size_t last_reader = kNone, readers = 0;
    size_t watched = kNone;  // the source whose state it reads in each step
    std::optional<int64_t> chosen_lag;
    int64_t lag = 0;
    bool inserted = false;  // by a pass; it is no member of the network
    bool spiking = false;
    bool recurrent = false;  // it gets its input as the step ends...
    bool bundled = false;    // ...or, from other processes, every few steps
    bool fused = false;      // with the next stage
    bool read_once = false;  // by a stage that keeps for itself what its backward step needs
  };

  /// Stages `[first, last]`, which advance together a step at a time. Every other stage takes all
  /// the steps of a block at once.
  struct Segment {
    size_t first, last;
    std::vector<size_t> imports = {};  // what feeds it from outside
    std::vector<size_t> recurrent = {}, bundled = {};
    /// Whether it is no more than a population, which comes last, and its connection to itself.
    bool feedback = false;
  };

  Plan(std::shared_ptr<const Graph> graph, const NamedInputs& inputs);

  bool fits(const std::shared_ptr<const Graph>& graph, const NamedInputs& inputs) const;
  /// Segments anew if rules have been attached or detached.
  void follow_rules();

  const std::vector<Stage>& stages() const { return stages_; }
  const std::vector<Segment>& segments() const { return segments_; }
  /// The stage of the i-th input, and that of a named output.
  size_t input(size_t i) const { return position_[graph_->nodes.size() + i]; }
  size_t output(const std::string& name) const { return position_[graph_->exit(name)]; }
  bool partitioned() const { return partitioned_; }

 private:
  using Span = std::pair<size_t, size_t>;

  size_t insert(Graph& graph, std::shared_ptr<Module> module, std::string path,
                std::vector<size_t> sources);
  void attach_inputs(Graph& graph, const NamedInputs& inputs);
  void partition(Graph& graph);
  void insert_sums(Graph& graph);
  void order(Graph& graph);
  bool may_lift() const;
  void fuse();
  void segment();
  bool is_feedback(const Segment& segment) const;
  std::vector<Span> lockstep_of_rules() const;

  std::shared_ptr<const Graph> graph_;
  std::vector<std::string> input_names_;
  std::vector<std::shared_ptr<Module>> inserted_;
  std::vector<Stage> stages_;
  std::vector<size_t> position_;  // of each node among the stages
  std::vector<Span> lockstep_;
  std::vector<Segment> segments_;
  bool partitioned_ = false, lifted_;
};

/// A line for each stage. Those of a segment start with a bar.
std::ostream& operator<<(std::ostream& out, const Plan& plan);

}  // namespace snn
