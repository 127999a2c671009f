// A gradient is the true surrogate gradient, or it is refused.
#include <numbers>

#include "contracts/random_network.h"
#include "internals.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

/// What a user may put between two modules.
struct Glue {
  const char* name;
  bool followed;  // BPTT may not refuse it
  Tensor (*apply)(const Tensor&);
};
constexpr Glue kGlues[] = {
    {"nothing", true, [](const Tensor& x) { return x; }},
    {"view", true,
     [](const Tensor& x) {
       return x.view({-1, 2, 3}).flatten(1);
     }},
    {"broadcast", true, [](const Tensor& x) { return x.narrow(1, 2, 1).expand_as(x); }},
    {"transpose", true,
     [](const Tensor& x) {
       return x.view({kWidth, -1}).t();
     }},
    {"times one", false, [](const Tensor& x) { return x * 1; }},
    {"clone", false, [](const Tensor& x) { return x.clone(); }},
    {"roll", false, [](const Tensor& x) { return x.roll(1, 1); }},
    {"one minus", false, [](const Tensor& x) { return 1 - x; }},
    {"copy", false, [](const Tensor& x) { return torch::zeros_like(x).copy_(x); }},
    {"detach", false, [](const Tensor& x) { return x.detach(); }}};

/// A chain of populations with further edges, forward and back, and the same in autograd.
class Circuit : public torch::nn::Module {
 public:
  Circuit(Seeded& draw, bool by_hand) : by_hand_(by_hand) {
    const int64_t size = 2 + draw.below(3);
    for (int64_t k = 0; k < size; ++k) {
      const std::string type = draw.pick({"LIF", "LIF", "LIF", "LI", "Tanh", "BatchNorm"});
      Description cells = {{"type", type}};
      if (type[0] == 'L') cells.update({{"shape", kWidth}, {"decay", draw.between(0.3, 0.95)}});
      if (type == "BatchNorm") cells.update({{"num_features", kWidth}, {"eps", 0.1}});
      if (type == "LIF") {
        cells.update({{"threshold", draw.between(0.2, 0.8)}, {"detach_reset", draw.chance(0.5)}});
      }
      cells_.push_back(module_types().create(cells));
      add_edge(draw, k - 1, k);
    }
    while (draw.chance(0.65)) {
      const int64_t from = draw.below(size);
      add_edge(draw, from, draw.below(size));
    }
    // Not detach: to pass a gradient to backward() is to ask for one.
    if (by_hand && draw.chance(0.2)) last_glue_ = kGlues[draw.below(std::size(kGlues) - 1)];
    assemble();
  }

  bool followed() const {
    return last_glue_.apply == kGlues[0].apply &&
           std::ranges::all_of(edges_, [](const Edge& edge) { return edge.glue.followed; });
  }

  std::string text() const {
    std::string all = concat(*this, "\nthe output passes through: ", last_glue_.name);
    for (const Edge& edge : edges_)
      all += concat("\n", edge.from, " > ", edge.to, ": ", edge.glue.name);
    return all;
  }

  Tensor run(const Tensor& input) {
    if (!by_hand_)
      return torch::cat({net_->run(input.slice(0, 0, 2)), net_->run(input.slice(0, 2))});
    std::vector<Tensor> spikes(cells_.size(), torch::zeros_like(input[0])), outputs;
    for (int64_t t = 0; t < input.size(0); ++t) {
      for (int64_t k = 0; k < std::ssize(cells_); ++k) {
        NamedInputs currents;
        for (const Edge& edge : edges_) {
          if (edge.to != k) continue;
          const Tensor sent = edge.from < 0 ? input[t] : spikes[edge.from];
          currents.emplace_back("input", edge.link->forward(edge.glue.apply(sent)));
        }
        spikes[k] = cells_[k]->step(currents);
      }
      outputs.push_back(last_glue_.apply(spikes.back()));
    }
    return torch::stack(outputs);
  }

  /// `leaves` gets a float64 copy of each parameter, by the address of the original.
  Tensor run_in_autograd(const Tensor& input, std::map<const void*, Tensor>& leaves) const {
    for (const Tensor& parameter : parameters()) {
      leaves[parameter.unsafeGetTensorImpl()] =
          parameter.to(at::kDouble, false, true).requires_grad_();
    }
    const auto leaf = [&](const Tensor& of) { return leaves.at(of.unsafeGetTensorImpl()); };
    const Tensor silence = torch::zeros_like(input[0]);
    std::vector<Tensor> v(cells_.size(), silence);
    std::vector<std::vector<Tensor>> out(cells_.size());
    const auto arrival = [&](const Edge& edge, int64_t t) {
      if (t < 0) return silence;
      if (by_hand_ && edge.from >= edge.to) --t;  // the last step's output is passed
      return edge.glue.apply(t < 0 ? silence : edge.from < 0 ? input[t] : out[edge.from][t]);
    };
    for (int64_t t = 0; t < input.size(0); ++t) {
      for (int64_t k = 0; k < std::ssize(cells_); ++k) {
        Tensor current = silence;
        for (const Edge& edge : edges_) {
          if (edge.to != k) continue;
          const ConnectionLayerImpl& link = *edge.link;
          std::vector<Tensor> axons;
          for (int64_t d = link.min_delay(); d <= link.max_delay(); ++d) {
            axons.push_back(arrival(edge, t - d));
          }
          current =
              current + link.transmit(torch::cat(axons, 1), leaf(link.weight) * link.existing());
          if (link.bias.defined()) current = current + leaf(link.bias);
        }
        out[k].push_back(respond(*cells_[k], current, v[k], leaf));
      }
    }
    for (Tensor& output : out.back()) output = last_glue_.apply(output);
    return torch::stack(out.back());
  }

 private:
  struct Edge {
    int64_t from, to;  // from -1 is the input
    std::shared_ptr<ConnectionLayerImpl> link;
    Glue glue;
  };

  static Tensor respond(const snn::Module& cells, const Tensor& current, Tensor& v,
                        const std::function<Tensor(const Tensor&)>& leaf) {
    const Description options = cells.describe();
    if (options["type"] == "Tanh") return current.tanh();
    if (const auto* norm = cells.as<BatchNormImpl>()) {
      return torch::batch_norm(current, leaf(norm->weight), leaf(norm->bias), {}, {}, true, 0,
                               options["eps"], false);
    }
    v = options["decay"].get<double>() * v + current;
    if (options["type"] == "LI") return v;
    const Tensor margin = v - options["threshold"].get<double>();
    const Tensor smooth = (std::numbers::pi * margin).atan() / std::numbers::pi;
    const Tensor spikes = (margin > 0).to(at::kDouble) + (smooth - smooth.detach());
    v = v * (1 - (options["detach_reset"] ? spikes.detach() : spikes));
    return spikes;
  }

  void add_edge(Seeded& draw, int64_t from, int64_t to) {
    const auto link = module_types().create(random_connection(draw));
    edges_.push_back({from, to, std::dynamic_pointer_cast<ConnectionLayerImpl>(link),
                      by_hand_ && draw.chance(0.3) ? draw.pick(kGlues) : kGlues[0]});
  }

  void assemble() {
    if (by_hand_) {
      for (size_t k = 0; k < cells_.size(); ++k) register_module(concat("p", k), cells_[k]);
      for (size_t k = 0; k < edges_.size(); ++k) register_module(concat("c", k), edges_[k].link);
      return;
    }
    net_ = register_module("net", Network());
    net_->add("p-1", Input(kWidth));
    for (size_t k = 0; k < cells_.size(); ++k) net_->add(concat("p", k), cells_[k]);
    for (size_t k = 0; k < edges_.size(); ++k) {
      net_->connect(concat("c", k), concat("p", edges_[k].from), concat("p", edges_[k].to),
                    edges_[k].link);
    }
  }

  bool by_hand_;
  std::vector<std::shared_ptr<snn::Module>> cells_;
  std::vector<Edge> edges_;
  Glue last_glue_ = kGlues[0];
  Network net_ = nullptr;
};

TEST(Gradient, OfRandomCircuitsEqualsAutogradOrIsRefused) {
  for_each_seed(200, [](Seeded& draw) {
    const bool by_hand = draw.chance(0.5), wide = draw.chance(0.5), meddles = draw.chance(0.15);
    Circuit circuit(draw, by_hand);
    if (wide) circuit.to(at::kDouble);
    BPTT bptt(circuit);
    const Tensor input =
        torch::rand({kSteps, kBatch, kWidth}) * random_spikes({kSteps, kBatch, kWidth}, 0.6);
    const Tensor labels = torch::randint(kWidth, {kBatch});
    const Tensor output = circuit.run(wide ? input.to(at::kDouble) : input);

    std::map<const void*, Tensor> leaves;
    const Tensor expected = circuit.run_in_autograd(input.to(at::kDouble), leaves);
    if (!wide && !close(output, expected.detach(), 1e-3)) return false;  // rounding moved a spike
    EXPECT_TRUE(close(output, expected.detach(), wide ? 1e-9 : 1e-3)) << circuit.text();
    const Tensor loss = torch::cross_entropy_loss(expected.mean(0), labels);
    if (loss.requires_grad()) loss.backward();

    if (meddles) draw.pick(circuit.parameters()).mul_(2);
    const Warnings warnings;
    auto refused = refusal([&] { bptt.backward(cross_entropy(output, labels).gradient); });
    if (warnings.text().starts_with("the loss")) refused = warnings.text();
    if (refused) {
      const bool may_refuse = meddles || !circuit.followed();
      EXPECT_TRUE(may_refuse) << *refused << circuit.text();
      return false;
    }
    for (const auto& item : circuit.named_parameters()) {
      const auto or_zero = [&](const Tensor& g) {
        return g.defined() ? g : torch::zeros_like(item.value());
      };
      const Tensor truth = or_zero(leaves[item.value().unsafeGetTensorImpl()].grad());
      const double scale = std::max(truth.abs().max().item<double>(), 1.0);
      EXPECT_TRUE(close(or_zero(item.value().grad()), truth, (wide ? 1e-9 : 1e-4) * scale))
          << item.key() << circuit.text();
    }
    return true;
  });
}

// With flat surrogates the gradient is the plain derivative, which needs no equations written out
// here. So this covers every registered type.
TEST(Gradient, OfRandomNetworksEqualsFiniteDifferencesOrIsRefused) {
  for_each_seed(150, [](Seeded& draw) {
    const RandomNetwork made(draw);
    Module& net = *made.network.ptr();
    for (const auto& [path, module] : spiking_modules(net)) {
      // By definition, one passes its rate's gradient and the other holds its statistics fixed.
      if (module->as<PoissonEncoderImpl>() || module->as<RescaleImpl>()) return false;
      OptionSet* options = Internals::options_of(*module);
      if (!options || !options->describe().contains("surrogate_height")) continue;
      options->parse({{"surrogate_height", 1e-30}});
      if (options->describe().contains("noise")) options->parse({{"noise", 0}});
    }
    net.to(at::kDouble);
    const NamedInputs inputs = made.inputs(kSteps, kBatch);
    const auto start = clone_of(net);
    const Tensor weights = torch::randn({kSteps, kBatch, kWidth}, at::kDouble);
    const std::string& output = made.populations.back();

    BPTT bptt(net);
    if (inputs.empty() || refusal([&] {
          net.run(inputs, {output});
          bptt.backward(NamedOutputs{{output, weights}});
        })) {
      return false;
    }
    std::vector<Tensor> direction;
    double slope = 0;
    for (const Tensor& parameter : net.parameters()) {
      direction.push_back(torch::randn_like(parameter) * !parameter.requires_grad());
      if (parameter.grad().defined())
        slope += (parameter.grad() * direction.back()).sum().item<double>();
    }
    const auto loss_at = [&](double distance) {
      const auto moved = clone_of(*start);
      const auto parameters = moved->parameters();
      for (size_t k = 0; k < parameters.size(); ++k)
        parameters[k].detach().add_(direction[k], distance);
      return (moved->run(inputs, {output})[output] * weights).sum().item<double>();
    };
    const auto difference = [&](double h) { return (loss_at(h) - loss_at(-h)) / (2 * h); };
    const double fine = difference(1e-7), allowed = 1e-4 * std::max(std::abs(fine), 1.0);
    // At a threshold or a kink, there is no derivative to compare with.
    const double one_sided = (loss_at(1e-7) - loss_at(0)) / 1e-7;
    if (!(std::abs(fine - difference(1e-6)) + std::abs(fine - one_sided) < allowed)) return false;
    EXPECT_NEAR(slope, fine, 2 * allowed) << made.text();
    return true;
  });
}

}  // namespace
}  // namespace snn::test
