#include "nir/nir_nodes.h"

#include <torch/types.h>

#include "dotted.h"
#include "network_files/blueprint.h"

namespace snn::nir {
namespace {

using Pair = std::array<int64_t, 2>;

Description reshaping(const Shape& shape) {
  return {{"type", "Unflatten"}, {"shape", encode(shape)}};
}

Stage elementwise(Description one_to_one, const Shape& shape) {
  one_to_one.update({{"type", "OneToOne"}, {"features", shape.numel()}});
  std::string inner;
  Description module = on_vectors(std::move(one_to_one), shape, inner);
  return {.module = std::move(module), .output = shape, .connection = inner};
}

class Translator {
 public:
  Translator(const Node& node, Shape input, bool recurrent, const NirOptions& options)
      : node_(&node),
        input_(std::move(input)),
        recurrent_(recurrent),
        options_(&options),
        dt_(*options.dt()) {}

  Stage run() {
    static const std::map<std::string, Stage (Translator::*)()> kinds = {
        {"Input", &Translator::port},
        {"Output", &Translator::port},
        {"Affine", &Translator::linear},
        {"Linear", &Translator::linear},
        {"Scale", &Translator::scale},
        {"Delay", &Translator::delay},
        {"Conv1d", &Translator::conv},
        {"Conv2d", &Translator::conv},
        {"SumPool2d", &Translator::pool},
        {"AvgPool2d", &Translator::pool},
        {"Flatten", &Translator::flatten},
        {"Threshold", &Translator::threshold},
        {"I", &Translator::integrator},
        {"IF", &Translator::integrator},
        {"LI", &Translator::leaky},
        {"LIF", &Translator::leaky},
        {"CubaLI", &Translator::current_based},
        {"CubaLIF", &Translator::current_based}};
    const auto kind = kinds.find(node_->type);
    if (kind != kinds.end()) return (this->*kind->second)();
    std::vector<std::string> names;
    names.reserve(kinds.size());
    for (const auto& known : kinds) names.push_back(known.first);
    throw FileError("unsupported type of node", suggest(node_->type, names));
  }

 private:
  bool has(const char* name) const { return node_->fields.find(name) != nullptr; }
  Tensor field(const char* name) const { return node_->fields.at(name).tensor(); }
  bool fires() const { return node_->type.ends_with('F'); }

  /// A parameter as one number, or with the shape of the input.
  Tensor each(const char* name) const {
    Tensor values = field(name);
    if (values.numel() > 0 && compact(values).is_number()) return values.flatten()[0];
    if (values.numel() == input_.numel()) return values.reshape(input_);
    while (values.dim() > std::ssize(input_) && values.size(0) == 1) values = values[0];
    if (!at::is_expandable_to(values.sizes(), input_)) {
      throw ShapeError(name, " has shape ", values.sizes(), ", but the input has ",
                       c10::IntArrayRef(input_));
    }
    return values.expand(input_);
  }

  /// (rows, columns) from one number or two. A 1-d convolution has one row, and `neutral` there.
  Pair pair(const char* name, int64_t neutral) const {
    const Tensor values = field(name).flatten();
    if (values.numel() < 1 || values.numel() > 2 || !values.ge(neutral).all().item<bool>() ||
        values.max().item<double>() > 1 << 20) {
      throw FileError(name, " must be one or two numbers of at least ", neutral);
    }
    return {node_->type == "Conv1d" ? neutral : values[0].item<int64_t>(),
            values[-1].item<int64_t>()};
  }

  static Shape slide(const Shape& image, int64_t channels, Pair extent, Pair stride, Pair padding) {
    if (image.size() != 3)
      throw ShapeError("expected an image, got shape ", c10::IntArrayRef(image));
    Shape output = {channels};
    for (size_t axis = 0; axis < 2; ++axis) {
      const int64_t room = image[axis + 1] + 2 * padding[axis] - extent[axis];
      if (room < 0) throw ShapeError("its window is larger than its input");
      output.push_back(room / stride[axis] + 1);
    }
    return output;
  }

  Stage port() { return {{{"type", "Input"}, {"shape", encode(input_)}}, input_}; }

  Stage weighted(Description module, const Tensor& weight, Description before,
                 Description after) const {
    module["bias"] = has("bias");
    Description stages = Description::array();
    for (auto* stage : {&before, &module, &after}) {
      if (!stage->is_null()) stages.push_back(std::move(*stage));
    }
    const std::string inner = stages.size() > 1 ? "1" : "";
    Stage stage{.module = chain_of(std::move(stages)), .connection = inner};
    stage.weights.emplace_back(join_path(inner, "weight"), weight);
    if (has("bias")) stage.weights.emplace_back(join_path(inner, "bias"), field("bias").flatten());
    return stage;
  }

  Stage linear() {
    const Tensor weight = field("weight");
    if (weight.dim() != 2 || weight.size(1) != input_.numel()) {
      throw ShapeError("weight has shape ", weight.sizes(), ", but the input has ",
                       c10::IntArrayRef(input_));
    }
    Stage stage = weighted(
        {{"type", "Linear"}, {"in_features", weight.size(1)}, {"out_features", weight.size(0)}},
        weight, input_.size() > 1 ? Description{{"type", "Flatten"}} : Description(), {});
    stage.output = weight.size(0);
    return stage;
  }

  Pair conv_padding(Pair extent) const {
    const Value& padding = node_->fields.at("padding");
    if (!padding.is<std::string>()) return pair("padding", 0);
    if (padding.as<std::string>() == "valid") return {0, 0};
    if (padding.as<std::string>() != "same" || extent[0] % 2 == 0 || extent[1] % 2 == 0) {
      throw FileError("padding '", padding.as<std::string>(), "' is not supported for this kernel");
    }
    return {extent[0] / 2, extent[1] / 2};
  }

  Stage conv() {
    const bool line = node_->type == "Conv1d";
    Tensor weight = field("weight");
    const int64_t groups = pair("groups", 1)[1];
    if (weight.dim() != (line ? 3 : 4) || std::ssize(input_) != weight.dim() - 1 ||
        input_[0] != weight.size(1) * groups) {
      throw ShapeError("weight has shape ", weight.sizes(), ", but the input has ",
                       c10::IntArrayRef(input_));
    }
    if (line) weight = weight.unsqueeze(2);
    const Shape image = line ? Shape{input_[0], 1, input_[1]} : input_;
    const Pair kernel = {weight.size(2), weight.size(3)};
    const Pair stride = pair("stride", 1);
    const Pair dilation = pair("dilation", 1);
    const Pair extent = {dilation[0] * (kernel[0] - 1) + 1, dilation[1] * (kernel[1] - 1) + 1};
    const Pair padding = conv_padding(extent);
    Shape output = slide(image, weight.size(0), extent, stride, padding);
    if (line) output = {output[0], output[2]};
    Stage stage = weighted({{"type", "Conv2d"},
                            {"in_channels", image[0]},
                            {"out_channels", weight.size(0)},
                            {"kernel_size", kernel},
                            {"stride", stride},
                            {"padding", padding},
                            {"dilation", dilation},
                            {"groups", groups}},
                           weight, line ? reshaping(image) : Description(),
                           line ? reshaping(output) : Description());
    stage.output = output;
    return stage;
  }

  Stage pool() {
    const Pair kernel = pair("kernel_size", 1);
    const Pair stride = pair("stride", 1);
    const Pair padding = pair("padding", 0);
    return {
        {{"type", node_->type}, {"kernel_size", kernel}, {"stride", stride}, {"padding", padding}},
        slide(input_, input_[0], kernel, stride, padding)};
  }

  Stage flatten() {
    const Tensor flat =
        torch::empty(input_, torch::kMeta)
            .flatten(field("start_dim").item<int64_t>(), field("end_dim").item<int64_t>());
    const Shape output(flat.sizes());
    return {output.size() == 1 ? Description{{"type", "Flatten"}} : reshaping(output), output};
  }

  Stage scale() { return elementwise({{"weight", compact(each("scale").flatten())}}, input_); }

  Stage delay() {
    const Tensor steps = each("delay") / dt_;
    if (!((steps - steps.round()).abs() < 1e-3).all().item<bool>()) {
      throw FileError("a delay is no multiple of dt = ", dt_, " s; choose a dt that divides it");
    }
    return delay_stage(steps.round(), input_);
  }

  /// A neuron that keeps nothing from one step to the next.
  Stage threshold() {
    return {{{"type", "LIF"},
             {"shape", encode(input_)},
             {"decay", 0.0},
             {"threshold", compact(each("threshold"))}},
            input_};
  }

  Stage population(const char* type, const Description& options) const {
    Description module = {{"type", type}, {"shape", encode(input_)}};
    module.update(options);
    if (!module["type"].get<std::string>().ends_with('F')) return {std::move(module), input_};
    module["threshold"] = compact(each("v_threshold"));
    module["v_reset"] = has("v_reset") ? compact(each("v_reset")) : Description(0.0);
    module["reset"] = *options_->reset();
    if (*options_->multi_spike()) {
      module["type"] = "MultiSpikeLIF";
      module.emplace("decay", 1.0);
      return {std::move(module), input_};
    }
    module["inclusive"] = *options_->inclusive();
    // Except in its plain Leaky, snnTorch's reset to zero also clears the next step's input.
    if (options_->tool() == "snntorch" && options_->reset() == "value" &&
        (recurrent_ || node_->type == "CubaLIF")) {
      module["refractory"] = 1;
    }
    return {std::move(module), input_};
  }

  Stage integrator() {
    const Tensor r = each("r");
    const bool euler = options_->integrator().value_or(likely_integrator(r, dt_)) == "euler";
    const Description gain = compact(euler ? r * dt_ : r);
    return fires() ? population("IF", {{"gain", gain}})
                   : population("LI", {{"decay", 1.0}, {"gain", gain}});
  }

  /// tau dx/dt = -x + r I gives x <- (1 - dt / tau) x + (r dt / tau) I.
  std::pair<Description, Description> euler(const char* tau_name, const char* r_name) const {
    Tensor tau = each(tau_name);
    // Norse 1.1 writes its time constants multiplied by dt.
    if (options_->tool() == "norse" && tau.max().item<double>() < dt_ * (1 - 1e-5)) tau = tau / dt_;
    if (!(tau > dt_ * (1 - 1e-5)).all().item<bool>()) {
      throw FileError(tau_name, " = ", tau.min().item<double>(), " s is shorter than dt = ", dt_,
                      " s; choose a smaller dt, or if Norse wrote the file, set tool to norse");
    }
    const Tensor r = has(r_name) ? each(r_name) : torch::ones({}, torch::kDouble);
    // snnTorch writes a neuron without leak with both infinite.
    const Tensor gain = torch::where(r.isinf() & tau.isinf(), 1.0, r * dt_ / tau);
    return {compact((1 - dt_ / tau).clamp_min(0)), compact(gain)};
  }

  /// Sinabs counts tau in steps and decays exactly. By default only its LIF scales the input.
  std::pair<Description, Description> sinabs_leak(const char* tau_name) const {
    const Tensor decay = (-1 / each(tau_name)).exp();
    return {compact(decay), compact(fires() ? each("r") * (1 - decay) : each("r"))};
  }

  Description membrane(const char* tau_name) const {
    field("r");
    const auto [decay, gain] =
        options_->tool() == "sinabs" ? sinabs_leak(tau_name) : euler(tau_name, "r");
    return {{"decay", decay}, {"gain", gain}, {"v_rest", compact(each("v_leak"))}};
  }

  Stage leaky() { return population(fires() ? "LIF" : "LI", membrane("tau")); }

  Stage current_based() {
    auto [decay, gain] = euler("tau_syn", "w_in");
    // In Norse, an input makes the current jump by its whole size.
    if (options_->tool() == "norse") gain = has("w_in") ? compact(each("w_in")) : Description(1.0);
    Description options = membrane("tau_mem");
    if (fires() && !*options_->multi_spike()) {
      options.update({{"synapse_decay", decay}, {"input_gain", gain}});
      return population("CubaLIF", options);
    }
    return {
        chain_of(Description::array({population("LI", {{"decay", decay}, {"gain", gain}}).module,
                                     population(fires() ? "LIF" : "LI", options).module})),
        input_};
  }

  const Node* node_;
  Shape input_;
  bool recurrent_;
  const NirOptions* options_;
  double dt_;
};

}  // namespace

Stage translate(const Node& node, const Shape& input, bool recurrent, const NirOptions& options) {
  return Translator(node, input, recurrent, options).run();
}

Stage delay_stage(const Tensor& steps, const Shape& shape) {
  Stage stage = elementwise({{"weight", 1.0}, {"delay", compact(steps.flatten())}}, shape);
  stage.connection.reset();
  stage.lag = steps.min().item<int64_t>();
  stage.frozen = true;
  return stage;
}

}  // namespace snn::nir
