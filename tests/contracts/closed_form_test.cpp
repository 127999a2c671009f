// What is in physical units follows its equation at any dt, or refuses that dt. No option is
// infinite.
#include "contracts/random_network.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

double any_dt(Seeded& draw) { return draw.pick({0.01, 0.025, 0.1, 0.5, 1.0, 2.0}); }

double total(const Tensor& values) { return values.to(at::kDouble).sum().item<double>(); }

// v(t) = v_rest + I (1 - exp(-t / tau)). Forward Euler is off by at most I dt / (2 tau).
TEST(ClosedForm, AMembraneRelaxesWithItsTimeConstant) {
  for_each_seed(100, [](Seeded& draw) {
    const double dt = any_dt(draw), tau = std::exp(draw.between(-1.5, 3)), current = 0.5;
    const bool conductances = draw.chance(0.5);
    Description cell = {{"type", "LIF"}, {"shape", 1}, {"tau", tau}, {"form", "exponential"}};
    if (conductances)
      cell = {{"type", "CobaLIF"}, {"shape", 1}, {"tau", tau}, {"v_rest", 0}, {"threshold", 1}};
    cell["output"] = "voltage";
    const auto cells = module_types().create(cell);
    set_dt(*cells, dt);
    const NamedInputs input = {{conductances ? "current" : "", torch::full({1, 1}, current)}};
    Tensor v;
    const auto refused = refusal([&] { v = cells->run(input, {""}, 200)[""].flatten(); });
    EXPECT_EQ(refused.has_value(), dt > tau) << refused.value_or("");
    if (refused) return false;
    const Tensor times = torch::arange(1, 201, at::kDouble) * dt;
    EXPECT_TRUE(close(v, current * (1 - (-times / tau).exp()), current * dt / (2 * tau) + 1e-5));
    return true;
  });
}

TEST(ClosedForm, StimuliGiveTheirRatesChargesAndSpikes) {
  for_each_seed(60, [](Seeded& draw) {
    const double dt = any_dt(draw), rate = std::exp(draw.between(3, 10));
    constexpr int64_t kSteps = 400, kNeurons = 50;
    PoissonSource poisson(PoissonSourceOptions(kNeurons).rate(rate).dt(dt));
    const double expected = rate * dt / 1000 * kSteps * kNeurons;
    EXPECT_NEAR(total(poisson->run(kSteps)), expected, 6 * std::sqrt(expected) + 3);

    const double start = draw.between(0, 100) * dt, length = draw.between(0, 200) * dt;
    CurrentSource pulse(
        CurrentSourceOptions(1).amplitude(2.0).start(start).stop(start + length).dt(dt));
    EXPECT_NEAR(total(pulse->run(kSteps)) * dt, 2 * length, 2 * dt);

    const Tensor times = torch::rand({6, 2}, at::kDouble) * torch::tensor({100 * dt, 0.0});
    EXPECT_EQ(total(SpikeSource(SpikeSourceOptions(1).spikes(times).dt(dt))->run(kSteps)), 6);
    return true;
  });
}

// Forward Euler with tau = 0.4 dt alternates in sign and grows without bound.
TEST(ClosedForm, NoTimeConstantBelowTheStepDiverges) {
  int refused = 0;
  for (const auto& [type, info] : module_types().types()) {
    const auto options = info.options();
    for (const AnyOption* option : options->list()) {
      if (!std::string_view(option->name()).ends_with("tau") &&
          !std::string_view(option->name()).starts_with("tau"))
        continue;
      SCOPED_TRACE(type + ": " + option->name());
      Description module = example_of(module_types(), type);
      module[option->name()] = 0.4;
      if (options->describe().contains("form")) module["form"] = "exponential";
      refused += refusal([&] {
                   const auto cells = module_types().create(module);
                   cells->run(torch::rand({200, 1, kWidth}));
                   for (const StateEntry& entry : state_entries(*cells)) {
                     if (entry.lifetime != Lifetime::transient || entry.get().numel() == 0)
                       continue;
                     EXPECT_LT(entry.get().abs().max().item<double>(), 1e4) << entry.name;
                   }
                 }).has_value();
    }
  }
  EXPECT_GT(refused, 10);
}

TEST(Options, NoneOfAnyRegistryTakesInfinityOrNaN) {
  const std::initializer_list<const TypeNames*> registries = {
      &module_types(),   &rule_types(), &optimizer_types(),
      &schedule_types(), &loss_types(), &transform_types()};
  int tried = 0;
  for (const TypeNames* registry : registries) {
    for (const auto& [type, info] : registry->types()) {
      const auto all = info.options();
      for (const AnyOption* option : all->list()) {
        const auto accepts = [&, &type = type, &info = info](double value) {
          const auto options = info.options();
          return !refusal([&] {
            options->parse(example_of(*registry, type));
            options->parse({{option->name(), value}});
            options->validate();
          });
        };
        if (!accepts(0.5)) continue;
        // An option that takes text too is a description, which is checked where it is used.
        if (!refusal([&, &info = info] { info.options()->parse({{option->name(), "text"}}); }))
          continue;
        ++tried;
        for (const double value : {INFINITY, -INFINITY, NAN}) {
          EXPECT_FALSE(accepts(value)) << type << ": " << option->name() << " = " << value;
        }
      }
    }
  }
  EXPECT_GT(tried, 300);
}

}  // namespace
}  // namespace snn::test
