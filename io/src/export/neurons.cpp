// A population's C comes from its model's own equations, which are run on symbols.
#include <torch/types.h>

#include "export/modules.h"
#include "neurons/expressions.h"
#include "neurons/neuron_equations.h"
#include "snn/modules/neurons.h"

namespace snn::c {
namespace {

/// Spells terms out. Each is computed once, before any state is written.
class Statements {
 public:
  explicit Statements(Expressions& expressions) : expressions_(&expressions) {}

  void assign(const std::string& target, const TensorValue& value) {
    const size_t term = expressions_->term_of(value);
    if (expressions_->terms()[term].name != target)
      writes_ += concat(target, " = ", spelled(term), ";\n");
  }
  std::string text() const { return computations_ + writes_; }

 private:
  std::string spelled(size_t index) {
    const Expressions::Term& term = expressions_->terms()[index];
    if (term.operation == "number") return number(term.number);
    if (const auto known = names_.find(index); known != names_.end()) return known->second;
    std::vector<std::string> x;
    for (const size_t operand : term.operands) x.push_back(spelled(operand));
    const std::string& operation = term.operation;
    if (operation == "where" && !x[0].starts_with("is")) x[0] += " != 0";
    const bool compares = operation[0] == '<' || operation[0] == '>';
    const std::string value =
        operation == "symbol"   ? term.name
        : operation == "negate" ? "-" + x[0]
        : operation == "abs"    ? concat("fabsf(", x[0], ")")
        : operation == "exp"    ? concat("expf(", x[0], ")")
        : operation == "min"    ? concat(x[0], " < ", x[1], " ? ", x[0], " : ", x[1])
        : operation == "max"    ? concat(x[0], " > ", x[1], " ? ", x[0], " : ", x[1])
        : operation == "where"  ? concat("choose(", x[0], ", ", x[1], ", ", x[2], ")")
                                : concat(x[0], " ", operation, " ", x[1]);
    const std::string name = concat(compares ? "is" : "x", names_.size());
    computations_ += concat("const ", compares ? "int " : "float ", name, " = ", value, ";\n");
    return names_[index] = name;
  }

  Expressions* expressions_;
  std::map<size_t, std::string> names_;
  std::string computations_, writes_;
};

void check_neurons(const NeuronImpl& cells, const detail::NeuronEquations& model) {
  const NeuronSettings& settings = model.settings;
  if (cells.as<StochasticLIFImpl>() || settings.v_init_max ||
      (settings.v_init && settings.v_init->distribution())) {
    refuse(cells, "it fires or starts at random; use deterministic neurons with one v_init");
  }
  if (!model.complete) refuse(cells, "its step is code of its own; write it as a NeuronModel");
}

// Of those that have fired, the first with the highest membrane: at each place of an image, and
// otherwise among all.
Flow keep_winners(Program& program, const std::string& name, const Flow& fired,
                  const std::string& membrane) {
  program.stage(name + "_winners", "Winner takes all",
                fill(R"(
    for (int32_t place = 0; place < @places@; ++place) {
      float *fired = @fired@ + place * @channels@;
      const float *v = @membrane@ + place * @channels@;
      int32_t best = -1;
      for (int32_t c = 0; c < @channels@; ++c) {
        if (fired[c] != 0 && (best < 0 || v[c] > v[best])) best = c;
        fired[c] = 0;
      }
      if (best >= 0) fired[best] = 1;
    })",
                     {{"places", fired.layout.places},
                      {"channels", fired.layout.channels},
                      {"fired", fired.array},
                      {"membrane", membrane}}));
  return fired;
}

// A state that starts a sample at `initial`. One that SPAIC's neurons carry on starts only once.
std::string state_array(Program& program, const std::string& name, const Tensor& initial,
                        const Flow& like, bool carried_on) {
  const std::string array = program.state(name, "float", like.layout.size(), carried_on);
  if (!initial.any().item<bool>()) return array;
  std::string value = program.constant(name + "_start", initial, like);
  if (value.ends_with("[c]"))
    value.replace(value.size() - 2, 1, concat("n % ", like.layout.channels));
  (carried_on ? program.at_start : program.after_reset) += concat(
      "for (int32_t n = 0; n < ", like.layout.size(), "; ++n) ", array, "[n] = ", value, ";\n");
  return array;
}

}  // namespace

Flow write_neurons(Program& program, const std::string& name, const NeuronImpl& cells,
                   Inputs inputs, const LearnedArrays& learned, Flow& voltage) {
  const detail::NeuronEquations model(cells);
  check_neurons(cells, model);
  if (!model.dynamics) return voltage = *inputs[0];
  const Firing& firing = model.settings.firing;
  const bool one_winner = model.settings.winner_take_all;
  const auto connected = std::ranges::find_if(inputs, [](auto& flow) { return flow.has_value(); });
  const Flow like{model.shape,
                  connected == inputs.end() || one_winner || !learned.empty()
                      ? Layout::usual(model.shape)
                      : (*connected)->layout,
                  cells.spiking() ? Kind::spikes : Kind::reals};

  Expressions expressions;
  const auto constant = [&](const std::string& role, const Tensor& values) {
    const std::string text = program.constant(concat(name, "_", role), values, like);
    return text.ends_with(']') ? expressions.symbol(text)
                               : TensorValue(values.flatten()[0].item<double>());
  };
  std::vector<Flow> flows;
  std::vector<TensorValue> p, x, in(model.dynamics->ports.size(), 0.0);
  for (size_t k = 0; k < inputs.size(); ++k) {
    if (!inputs[k]) continue;
    in[k] = expressions.symbol(concat("in", flows.size(), "[c]"));
    flows.push_back(program.laid_out(*inputs[k], like.layout));
  }
  for (const Tensor& values : model.parameters)
    p.push_back(constant(concat("p", p.size()), values));
  std::vector<std::string> states;
  for (const std::string& state : model.dynamics->states) {
    const Tensor carried = [&] {
      const auto buffers = cells.named_buffers(false);
      return buffers.contains(state + "_start") ? buffers[state + "_start"] : Tensor();
    }();
    states.push_back(state_array(program, concat(name, "_", identifier_from(state), x.size()),
                                 carried.defined() ? carried : model.initial[x.size()], like,
                                 carried.defined()));
    x.push_back(expressions.symbol(states.back() + "[n]"));
  }
  Cell<TensorValue> cell{p.data(), x.data(), in.data()};
  const std::string wait = firing.refractory > 0
                               ? program.state(name + "_wait", "float", like.layout.size()) + "[n]"
                               : "";
  if (firing.refractory > 0) cell.wait = expressions.symbol(wait);
  if (firing.homeostatic) {
    cell.offset = learned.contains("threshold_offset")
                      ? expressions.symbol(learned.at("threshold_offset") + "[n]")
                      : constant("offset", cells.threshold_offset);
  }

  Statements statements(expressions);
  const std::string membranes =
      one_winner ? program.scratch(name + "_membrane", "float", like.layout.size()) : "";
  try {
    TensorValue membrane;
    const TensorValue fired = model.dynamics->step(firing, cell, [&] {
      if (cells.norm) {
        const auto [factor, offset] = affine_map_of(*cells.norm, model.shape);
        x[0] = x[0] * constant("norm_factor", factor) + constant("norm_offset", offset);
      }
      membrane = x[0];
    });
    for (size_t k = 0; k < x.size(); ++k) statements.assign(states[k] + "[n]", x[k]);
    if (firing.refractory > 0) statements.assign(wait, cell.wait);
    if (one_winner) statements.assign(membranes + "[n]", membrane);
    statements.assign("out[n]", cells.spiking() ? where(fired, 1.0, 0.0) : cell.output);
  } catch (const std::exception& error) {
    const std::string_view problem = error.what();
    refuse(cells, concat(problem.substr(0, problem.find('\n')), "; write it as a NeuronModel"));
  }
  voltage = {like.shape, like.layout, Kind::reals, states[0]};
  const Flow output = program.for_each_value(name, cells.label(), like, flows, statements.text());
  return one_winner ? keep_winners(program, name, output, membranes) : output;
}

}  // namespace snn::c
