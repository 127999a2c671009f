// With `exact`, a GPU gets no work whose bits could differ from run to run.
#include <c10/util/ScopeExit.h>

#include "on_gpu.h"

namespace snn::test {
namespace {

class Exact : public OnGpu {
 protected:
  // The runtime knows some kernels with atomics by name. LibTorch knows them all: in its own
  // deterministic mode it would refuse them, or launch others.
  static void expect_deterministic(const std::function<void()>& work, int64_t waits = 0) {
    const auto plain = repeat(work);
    EXPECT_EQ(plain.inexact, 0);
    EXPECT_EQ(plain.waits, waits);
    at::Context& context = at::globalContext();
    context.setDeterministicFillUninitializedMemory(false);
    context.setDeterministicAlgorithms(true, false);
    const auto restore =
        c10::make_scope_exit([&] { context.setDeterministicAlgorithms(false, false); });
    EXPECT_EQ(repeat(work).by_name, plain.by_name);
  }
};
SNN_ON_BOTH_GPUS(Exact);

TEST_P(Exact, EveryModuleIsDeterministic) {
  for (const auto& [type, info] : module_types().types()) {
    for (const auto dtype : {at::kFloat, at::kDouble}) {
      SCOPED_TRACE(concat(type, " in ", dtype));
      const auto [net, sample] = behind_a_connection(type);
      if (!net) continue;
      net->to(gpu(), dtype);
      set_exact(*net);
      const Tensor input = sample.to(gpu());
      const auto train = [&, &net = net] { backpropagate(*net, input); };
      if (dtype == at::kFloat) {
        const auto usual = std::dynamic_pointer_cast<Module>(net->clone());
        set_exact(*usual, false);
        expect_deterministic(train, repeat([&] { backpropagate(*usual, input); }).waits);
      }
      EXPECT_EQ(repeat(train).inexact, 0);
    }
  }
}

TEST_P(Exact, EveryLocalRuleIsDeterministic) {
  for_each_local_rule([](const auto& make, const Shape& shape) {
    const auto [net, rule] = make();
    net->to(gpu());
    set_exact(*net);
    const Tensor input = random_spikes(shape.after({3, 2})).to(gpu());
    expect_deterministic([&, &net = net, &rule = rule] {
      net->reset_state();
      net->run(input);
      if (auto* rewarded = dynamic_cast<MSTDP*>(rule.get())) rewarded->reward(1.0);
    });
  });
}

TEST_P(Exact, WithoutItTheFastestAlgorithmsRun) {
  for (const char* type : {"Conv2d", "AdaptiveMaxPool2d", "AdaptiveAvgPool2d"}) {
    const auto [net, input] = behind_a_connection(type);
    net->to(gpu());
    backpropagate(*net, input.to(gpu()));
    EXPECT_GT(counts().inexact, 0) << type;
  }
}

TEST_P(Exact, ItOverridesAProgramsTf32AndPutsItsSettingsBack) {
  at::Context& context = at::globalContext();
  context.setAllowTF32CuBLAS(true);
  const auto restore = c10::make_scope_exit([&] { context.setAllowTF32CuBLAS(false); });
  const auto [net, sample] = behind_a_connection("Linear");
  const Tensor input = sample.to(gpu());
  net->to(gpu());
  const auto train = [&, &net = net] { backpropagate(*net, input); };
  EXPECT_GT(repeat(train).inexact, 0);
  set_exact(*net);
  EXPECT_EQ(repeat(train).inexact, 0);
  EXPECT_TRUE(context.allowTF32CuBLAS() && context.allowTF32CuDNN());
  EXPECT_FALSE(context.deterministicCuDNN());
}

TEST_P(Exact, HowStepsAreDividedAmongCallsChangesNoProduct) {
  Sequential net(Layer(Linear(5, 4), LIF(4)), Layer(Linear(4, 3), LIF(3)));
  net->to(gpu());
  set_exact(*net);
  const Tensor input = torch::ones({12, 2, 5}, gpu());
  const auto launches = [&](const std::vector<int64_t>& lengths) {
    return repeat([&] {
             for (const Tensor& part : input.split_with_sizes(lengths)) net->run({{"", part}}, {});
           })
        .by_name;
  };
  EXPECT_EQ(launches({12}), launches({5, 1, 6}));
}

}  // namespace
}  // namespace snn::test
