// Each model's gradients, of its input and of what it learns, against its equations in autograd.
#include <c10/util/ScopeExit.h>

#include "io/stand_in_device.h"
#include "oracle.h"
#include "snn/all.h"
#include "usable_device.h"

namespace snn::test {
namespace {

using Named = std::map<std::string, Tensor>;

struct ModelCase {
  const char* description;
  /// Takes the options' values and the state, which is empty at first, and gives the output.
  Tensor (*step)(Named& options, Named& state, const Tensor& input);
  double strength = 1;  // of the input
};

Tensor& state_or(Named& state, const char* name, const Tensor& initial) {
  return state.try_emplace(name, initial).first->second;
}

const Tensor kZero = at::zeros({}, at::kDouble);

const ModelCase kModelCases[] = {
    {R"({"type": "LIF", "decay": 0.8, "v_rest": 0.1, "threshold": 0.9, "gain": 1.2, "current": 0.05,
         "detach_reset": false,
         "learn": [{"option": "decay", "per": "neuron"}, {"option": "threshold", "per": "channel"},
                   "v_rest", "gain", "current"]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor& v = state_or(x, "v", o["v_rest"]);
       v = o["v_rest"] + o["decay"] * (v - o["v_rest"]) + o["gain"] * (in + o["current"]);
       const Tensor s = spike(v - o["threshold"]);
       v = v + (o["v_rest"] - v) * s;
       return s;
     }},
    {R"({"type": "LIF", "tau": 4, "dt": 0.5, "form": "exponential", "reset": "subtract", "refractory": 1,
         "learn": [{"option": "tau", "per": "neuron", "min": 1, "max": 9, "through": "sigmoid"},
                   {"option": "threshold", "min": 0.5, "max": 2}]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", kZero), &held = state_or(x, "held", kZero);
       v = v + (1 - held) * 0.5 / o["tau"] * (in - v);
       const Tensor s = spike(v - o["threshold"]) * (1 - held);
       held = s.detach();
       v = v - o["threshold"] * held;
       return s;
     },
     6},
    {R"({"type": "PLIF", "tau": 3})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor& v = state_or(x, "v", kZero);
       v = v + (in - v) / o["tau"];
       const Tensor s = spike(v - 1);
       v = v * (1 - s.detach());
       return s;
     },
     3},
    {R"({"type": "LI", "learn": "decay"})",
     [](Named& o, Named& x, const Tensor& in) {
       return x["v"] = o["decay"] * state_or(x, "v", kZero) + in;
     }},
    {R"({"type": "CubaLIF", "tau": 5, "learn": ["tau", {"option": "synapse_decay", "per": "neuron"}, "input_gain"]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", kZero), &i = state_or(x, "i", kZero);
       i = o["synapse_decay"] * i + o["input_gain"] * in;
       v = (-1 / o["tau"]).exp() * v + i;
       const Tensor s = spike(v - 1);
       v = v * (1 - s.detach());
       return s;
     },
     0.3},
    {R"({"type": "AdaptiveLIF",
         "learn": ["threshold", "threshold_decay", {"option": "threshold_gain", "per": "neuron"}]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", kZero), &theta = state_or(x, "theta", o["threshold"]);
       v = 0.9 * v + in;
       const Tensor s = spike(v - theta);
       v = v * (1 - s.detach());
       theta = o["threshold"] + o["threshold_decay"] * (theta - o["threshold"]) +
               o["threshold_gain"] * s;
       return s;
     }},
    {R"({"type": "AdLIF", "learn": "threshold"})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", kZero), &w = state_or(x, "w", kZero);
       const Tensor alpha = (-1 / o["tau"]).exp(), beta = (-1 / o["tau_w"]).exp();
       v = alpha * v + (1 - alpha) * (in - w);
       const Tensor s = spike(v - o["threshold"]);
       v = v * (1 - s.detach());
       w = beta * w + (1 - beta) * (o["a"] * v + o["b"] * s);
       return s;
     },
     12},
    {R"({"type": "Izhikevich", "surrogate_width": 20, "detach_reset": false, "refractory": 1,
         "learn": ["a", "b", "c", {"option": "d", "per": "neuron"}]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", o["c"]), &u = state_or(x, "u", o["b"] * o["c"]);
       Tensor& held = state_or(x, "held", kZero);
       const Tensor dv = 0.04 * v * v + 5 * v + 140 - u + in;
       u = u + o["a"] * (o["b"] * v - u);
       v = v + (1 - held) * dv;
       const Tensor s = spike(v - 30, 20) * (1 - held);
       held = s.detach();
       v = v + (o["c"] - v) * s;
       u = u + o["d"] * s;
       return s;
     },
     30},
    {R"({"type": "AdEx", "surrogate_width": 10, "threshold": -45, "learn": ["tau_w", "slope", "b", "v_rest"]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", o["v_rest"]), &w = state_or(x, "w", kZero);
       const Tensor total =
           30 * (o["v_rest"] - v + o["slope"] * ((v + 50.4) / o["slope"]).exp()) - w + in;
       w = w + (4 * (v - o["v_rest"]) - w) / o["tau_w"];
       v = v + total / 281;
       const Tensor s = spike(v + 45, 10);
       v = v + (o["v_rest"] - v) * s.detach();
       w = w + o["b"] * s;
       return s;
     },
     3000},
    {R"({"type": "CobaLIF", "surrogate_width": 3, "learn": ["tau", "excitatory_tau", "e_excitatory"]})",
     [](Named& o, Named& x, const Tensor& in) {
       Tensor &v = state_or(x, "v", kZero - 60), &g = state_or(x, "g", kZero);
       g = (-1 / o["excitatory_tau"]).exp() * g + in;
       v = v + (-60 - v + g * (o["e_excitatory"] - v)) / o["tau"];
       const Tensor s = spike(v + 50, 3);
       v = v + (-60 - v) * s.detach();
       return s;
     },
     0.6},
    {R"({"type": "LIF", "surrogate": "triangular", "surrogate_height": 0.3})",
     [](Named&, Named& x, const Tensor& in) {
       const Tensor v = 0.9 * state_or(x, "v", kZero) + in;
       x["v"] = v * (v <= 1);
       return spike_with(v - 1, 0.3 * (1 - (v - 1).abs()).relu());
     }},
    {R"({"type": "LIF", "surrogate": "sigmoid"})",
     [](Named&, Named& x, const Tensor& in) {
       const Tensor v = 0.9 * state_or(x, "v", kZero) + in, smooth = (4 * (v - 1)).sigmoid();
       x["v"] = v * (v <= 1);
       return (v > 1) + (smooth - smooth.detach());
     }},
    {R"({"type": "LIF", "surrogate": "exponential"})",
     [](Named&, Named& x, const Tensor& in) {
       const Tensor v = 0.9 * state_or(x, "v", kZero) + in;
       x["v"] = v * (v <= 1);
       return spike_with(v - 1, (-5 * (v - 1).abs()).exp());
     }},
    {R"({"type": "LIF", "surrogate": "lopsided", "surrogate_width": 0.5, "learn": "decay"})",
     [](Named& o, Named& x, const Tensor& in) {
       const Tensor v = o["decay"] * state_or(x, "v", kZero) + in;
       x["v"] = v * (v <= 1);
       return spike_with(v - 1, (2 * (v - 1)).sigmoid());
     }},
    {R"({"type": "LIF", "surrogate": "lopsided"})", [](Named&, Named& x, const Tensor& in) {
       const Tensor v = 0.9 * state_or(x, "v", kZero) + in;
       x["v"] = v * (v <= 1);
       return spike_with(v - 1, (v - 1).sigmoid());
     }}};

// The options' values as snn/modules/learn.h defines them, from the parameters.
Named option_values(const Description& neuron, const Named& leaves, const Shape& shape) {
  const std::map<std::string, std::pair<double, double>> adlif = {
      {"tau", {5, 25}}, {"tau_w", {60, 300}}, {"a", {0, 120}}, {"b", {0, 240}}};
  Named values;
  for (const auto& [name, leaf] : leaves) {
    const std::string option = name.substr(std::strlen("learned_"));
    Tensor p = shape.is_image() && leaf.dim() == 1 ? leaf.view({-1, 1, 1}) : leaf;
    if (neuron["type"] == "PLIF") p = 1 / (-p).sigmoid();
    if (neuron["type"] == "AdLIF" && adlif.contains(option)) {
      p = adlif.at(option).first + (adlif.at(option).second - adlif.at(option).first) * p;
    }
    for (const Description& entry : neuron.value("learn", Description())) {
      if (!entry.contains("max") || entry["option"] != option) continue;
      const double low = entry["min"], high = entry["max"];
      p = low + (high - low) * (entry.contains("through") ? p.sigmoid() : p);
    }
    values[option] = p;
  }
  return values;
}

void check_model(const ModelCase& model, const Shape& shape, const Placement& placement,
                 bool stepped, const char* path) {
  constexpr int64_t kSteps = 12;
  Description description = Description::parse(model.description);
  description["shape"] = encode(shape);
  torch::manual_seed(3);
  const auto cells = module_types().create(description);
  for (const Tensor& p : cells->parameters()) p.mul_(1 - 0.05 * torch::rand_like(p));
  const Tensor sample = torch::rand(shape.after({kSteps, 3})) * model.strength;
  const Tensor weights = torch::randn(sample.sizes(), at::kDouble),
               x = sample.to(at::kDouble).requires_grad_();

  const Named leaves = autograd_leaves(*cells);
  Named options = option_values(description, leaves, shape), state;
  std::vector<Tensor> expected, outputs;
  for (int64_t t = 0; t < kSteps; ++t) expected.push_back(model.step(options, state, x[t]));
  (at::stack(expected) * weights).sum().backward();
  ASSERT_GT(at::stack(expected).mean().item<double>(), 0.03);

  cells->to(placement.device, placement.dtype);
  const Tensor input = placement.convert(sample);
  BPTT bptt(*cells);
  bptt.track(input);
  for (int64_t t = 0; t < kSteps && stepped; ++t) outputs.push_back(cells->forward(input[t]));
  const Tensor output = stepped ? at::stack(outputs) : cells->run(input);
  EXPECT_STREQ(cells->activity().path, path);
  const double tolerance = placement.dtype == at::kDouble ? 1e-8 : 3e-4;
  ASSERT_TRUE(close(output, at::stack(expected).detach(), tolerance));
  bptt.backward(placement.convert(weights));
  EXPECT_TRUE(same_gradient(input.grad(), x, tolerance));
  expect_same_gradients(*cells, leaves, tolerance);
}

TEST(NeuronGradient, EqualsAutogradOnEveryPath) {
  register_surrogate("lopsided", [](const Tensor& z) { return z.sigmoid(); });
  for (const ModelCase& model : kModelCases) {
    for (const Shape& shape : {Shape(19), Shape{3, 2, 4}}) {
      SCOPED_TRACE(concat(model.description, c10::IntArrayRef(shape)));
      const bool stepped = shape.is_image();
      check_model(model, shape, {at::kCPU, at::kDouble}, !stepped, "tensor");
      on_every_target([&] { check_model(model, shape, {}, stepped, "fused"); });
      run_kernels_on_host(stand_in_device().type());
      const auto restore = c10::make_scope_exit([] { run_kernels_on_host(std::nullopt); });
      check_model(model, shape, {stand_in_device()}, stepped, "fused");
    }
  }
  EXPECT_ERROR(register_surrogate("box", [](const Tensor& z) { return z; }), Error, "already");
}

}  // namespace
}  // namespace snn::test
