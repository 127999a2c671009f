// A connection of a SPAIC file, as our modules.

#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "dotted.h"
#include "files/array.h"
#include "network_files/network_document.h"
#include "spaic/spaic_members.h"
#include "spaic/spaic_tables.h"

namespace snn::spaic {
namespace {

/// Builds the stages of a link, from its `synapse_type`.
class Link {
 public:
  Link(const Description& body, std::string path, const Shape& source, const Shape& target,
       const Context& context)
      : body_(&body),
        options_(field(body, "parameters", Description::object())),
        link_(field(body, "link_type", "full")),
        path_(std::move(path)),
        shape_(source),
        target_(target),
        context_(&context) {
    check();
  }

  Part build(Queue queue) {
    const bool pool = link_.starts_with("pool");
    std::vector<std::string> types;
    decode(field(*body_, "synapse_type", link_.starts_with("conv") ? "conv" : "basic"), types);
    if (pool) types = {"directpass", "avgpool"};  // SPAIC averages, whichever was asked for
    for (std::string type : types) {
      if (type == "basic_synapse" || (type.ends_with("_synapse") && !std::isdigit(type[0]))) {
        type.resize(type.rfind('_'));
      }
      add_synapse(type, queue);
    }
    if (!delayed_) throw FileError("its synapse_type has no stage that carries spikes");
    if (!shape_.empty() && shape_ != target_)
      add("reshape", typed("Unflatten", {{"shape", encode(target_)}}));

    const std::string inner = stages_.size() > 1 ? "synapses" : "";
    if (stages_.size() == 1) stages_[0].erase("name");
    Part part{chain_of(stages_)};
    for (auto& [name, value] : weights_) part.weights.emplace_back(join_path(inner, name), value);
    if (weights_.empty() && passes_) part.frozen = {inner};
    if (!passes_) part.synapses = inner;
    return part;
  }

 private:
  void check() const {
    static const std::vector<std::string> links = {"full",
                                                   "full_connection",
                                                   "one_to_one",
                                                   "one_to_one_sparse",
                                                   "sparse",
                                                   "sparse_connection",
                                                   "sparse_sparse",
                                                   "sparse_connection_sparse",
                                                   "random",
                                                   "random_connection",
                                                   "random_connection_sparse",
                                                   "conv",
                                                   "conv_connection",
                                                   "pool",
                                                   "pool_connection"};
    if (std::ranges::count(links, link_) == 0) {
      throw FileError("unsupported link_type '", link_, "'", suggest(link_, links));
    }
    expect_options(
        options_, {"weight",      "bias",         "w_mean",      "w_std",        "w_min",
                   "w_max",       "density",      "probability", "min_delay",    "is_parameter",
                   "is_sparse",   "policies",     "in_channels", "out_channels", "kernel_size",
                   "stride",      "padding",      "dilation",    "groups",       "pool_kernel_size",
                   "pool_stride", "pool_padding", "p",           "inplace",      "is_int"},
        {"Isyn_bn", "weight_quantization", "upscale"}, *context_);
    const Description from = field(*body_, "pre_var_name", "O");
    const Description to = field(*body_, "post_var_name", "Isyn");
    if (from != "O" || (to != "Isyn" && to != "WgtSum")) {
      throw FileError("unsupported link from variable ", from, " to ", to, "; expected O to Isyn");
    }
  }

  Description option(const char* key, Description fallback = nullptr) const {
    return field(options_, key, std::move(fallback));
  }

  void add(const std::string& name, Description stage) {
    stage["name"] = name;
    stages_.push_back(std::move(stage));
  }

  void flatten() {
    if (shape_.size() == 1) return;
    add("flatten", typed("Flatten"));
    shape_ = shape_.numel();
  }

  void add_synapse(const std::string& type, Queue queue) {
    if (type == "flatten") return flatten();
    if (type == "dropout") return add(type, typed("Dropout", {{"p", option("p", 0.5)}}));
    if (type == "conv") return add_conv(queue);
    if (type == "directpass") return add_passage();
    if (type == "maxpool" || type == "avgpool") return add_pool(type);
    if (type != "basic" && type != "1_order_synapse" && type != "2_order_synapse") {
      throw FileError("unsupported synapse_type '", type, "'");
    }
    flatten();
    add_weighted(
        typed("Linear", {{"in_features", shape_.numel()}, {"out_features", target_.numel()}}),
        {target_.numel(), shape_.numel()}, queue);
    shape_ = target_.numel();
    if (type == "basic") return;
    if (!option("bias").is_null()) throw FileError("a bias on a ", type, " is not supported");
    add("filter", type[0] == '1'
                      ? typed("LI", time_constants({{"{tau}", "tau", 2}}))
                      : typed("DoubleExponential", time_constants({{"{tau_r}", "slow_tau", 9},
                                                                   {"{tau_d}", "fast_tau", 2}})));
  }

  /// The text lacks a link's `syn_kwargs`, but its variables have the decays that these gave.
  Description time_constants(const std::vector<Parameter>& parameters) const {
    Description options = Description::object();
    for (const Parameter& one : parameters) {
      const auto saved = context_->variable(path_, one.theirs);
      const bool usual =
          !saved ||
          (*saved - std::exp(-context_->dt / one.fallback)).abs().max().item<double>() < 1e-6;
      options[one.ours] = usual
                              ? Description(one.fallback)
                              : compact(-context_->dt / saved->to(torch::kDouble).log().flatten());
    }
    return options;
  }

  void add_passage() {
    const Shape image = shape_;
    flatten();
    add("synapses",
        typed("OneToOne", {{"features", shape_.numel()}, {"weight", 1.0}, {"delay", 1}}));
    if (image != shape_) add("unflatten", typed("Unflatten", {{"shape", encode(image)}}));
    shape_ = image;
    delayed_ = passes_ = true;
  }

  /// The size after a window is left to the network to check.
  void add_pool(const std::string& type) {
    add("pool", typed(type == "maxpool" ? "MaxPool2d" : "AvgPool2d",
                      {{"kernel_size", option("pool_kernel_size", 2)},
                       {"stride", option("pool_stride", 2)},
                       {"padding", option("pool_padding", 0)}}));
    channels_ = shape_.empty() ? channels_ : shape_[0];
    shape_ = target_.is_image() ? Shape() : Shape(-1);
  }

  void add_conv(Queue queue) {
    Shape kernel;
    decode(option("kernel_size", 3), kernel);
    const int64_t in = option("in_channels", shape_.size() == 3 ? shape_[0] : channels_);
    const int64_t out = option("out_channels", target_[0]);
    const int64_t groups = option("groups", 1);
    if (kernel.empty() || groups < 1) throw FileError("bad kernel_size or groups");
    add_weighted(typed("Conv2d", {{"in_channels", in},
                                  {"out_channels", out},
                                  {"kernel_size", encode(kernel)},
                                  {"stride", option("stride", 1)},
                                  {"padding", option("padding", 0)},
                                  {"dilation", option("dilation", 1)},
                                  {"groups", groups}}),
                 {out, in / groups, kernel.front(), kernel.back()}, queue);
    shape_ = target_.is_image() ? Shape() : Shape(-1);
  }

  void add_weighted(Description stage, const Shape& sizes, Queue queue) {
    if (std::exchange(delayed_, true)) throw FileError("its synapse_type has two weighted stages");
    count_elements({sizes.begin(), sizes.end()});
    Tensor weight = context_->load_weights ? saved_weight(sizes) : fresh_weight(sizes);
    if (weight.sizes() != c10::IntArrayRef(sizes))
      throw ShapeError("weight: ", expect_shape(sizes, weight));
    if (link_.ends_with("_sparse")) stage["mask"] = nested_lists(weight.ne(0));
    if (stage["type"] == "Linear") {
      constexpr double kAny = std::numeric_limits<double>::infinity();
      weight =
          weight.clamp(option("w_min", -kAny).get<double>(), option("w_max", kAny).get<double>());
    }
    weights_.emplace_back("weight", weight);
    stage["bias"] = !option("bias").is_null();
    if (stage["bias"]) weights_.emplace_back("bias", bias(sizes[0]));
    stage["delay"] = queue.own > 0 ? compact(delays(sizes, queue)) : Description(1);
    add("synapses", std::move(stage));
  }

  Tensor saved_weight(const Shape& sizes) const {
    const auto values = context_->variable(path_, "{weight}_sparse_value");
    const auto index = context_->variable(path_, "{weight}_sparse_index");
    if (values && index) {
      const Tensor at = index->to(torch::kInt64);
      return torch::zeros(sizes).index_put_({at[0], at[1]}, values->to(torch::kFloat).flatten());
    }
    if (const auto dense = context_->variable(path_, "{weight}")) return dense->to_dense();
    Description written = field(*body_, "weight", option("weight"));
    if (written.is_object() && written.size() == 1) written = Description(written.front());
    if (const auto combined = numeric_array(written)) return combined->to(torch::kDouble);
    throw FileError(kNoWeights);
  }

  Tensor fresh_weight(const Shape& sizes) const {
    const auto number = [&](const char* key, double fallback) -> double {
      return option(key, fallback);
    };
    if (link_.starts_with("one_to_one"))
      return torch::eye(sizes[0], sizes[1]) * number("w_mean", 0.05);
    if (link_.starts_with("random")) {
      Tensor drawn = torch::rand(sizes);
      return drawn.mul_(drawn < number("probability", 0.1)).fill_diagonal_(0);
    }
    const Tensor normal = torch::randn(sizes) * number("w_std", 0.05) +
                          number("w_mean", link_.starts_with("conv") ? 0.05 : 0.005);
    return link_.starts_with("sparse") ? normal * (torch::rand(sizes) < number("density", 0.1))
                                       : normal;
  }

  Tensor bias(int64_t size) const {
    const auto saved = context_->load_weights ? context_->variable(path_, "{bias}") : std::nullopt;
    if (saved) return saved->flatten();
    if (const auto listed = numeric_array(option("bias"))) return listed->flatten();
    if (context_->load_weights) throw FileError("its bias is missing: ", kNoWeights);
    const Description range = field(option("bias"), "para");
    if (field(option("bias"), "method") != "uniform") return torch::zeros({size});
    return torch::empty({size}).uniform_(field(range, "a", 0.0), field(range, "b", 1.0));
  }

  Tensor delays(const Shape& sizes, Queue queue) const {
    auto ms = context_->load_weights ? context_->variable(path_, "{delay}") : std::nullopt;
    if (!ms && context_->load_weights) throw FileError("its delays are missing: ", kNoWeights);
    if (!ms) {
      const double longest = field(*body_, "max_delay");
      ms = torch::empty(sizes).uniform_(std::min(option("min_delay", 1.0).get<double>(), longest),
                                        longest);
    }
    return delay_steps(*ms, context_->dt, queue.own, queue.shared);
  }

  const Description* body_;
  Description options_;
  std::string link_, path_;
  /// Of the stages so far; empty if it is an image whose size we have not worked out.
  Shape shape_;
  Shape target_;
  int64_t channels_ = 1;
  const Context* context_;
  Description stages_ = Description::array();
  Value::Dict weights_;
  bool delayed_ = false, passes_ = false;
};

}  // namespace

int64_t queue_length(const Description& body, double dt) {
  const double steps = field(body, "max_delay", 0.0).get<double>() / dt;
  if (!(steps >= 0 && steps < 32767)) throw FileError("max_delay must be from 0 to 32766 steps");
  return static_cast<int64_t>(steps);
}

Part read_connection(const Description& body, const std::string& path, const Shape& source,
                     const Shape& target, Queue queue, const Context& context) {
  return Link(body, path, source, target, context).build(queue);
}

}  // namespace snn::spaic
