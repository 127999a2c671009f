// Every registered type, and random networks of them, on LibTorch's real CUDA host code.
#include <c10/core/StreamGuard.h>

#include "contracts/random_network.h"
#include "on_gpu.h"
#include "resonator.h"

namespace snn::test {
namespace {

using Types = OnGpu;
SNN_ON_BOTH_GPUS(Types);

int64_t transfers_of(const null_cuda::Counts& done) {
  return done.waits + done.uploads + done.downloads;
}

// These fetch their constants once for a sample, whatever its length.
bool learns_constants(const std::string& type) { return type == "PLIF" || type == "AdLIF"; }

TEST_P(Types, EveryModuleRunsWithoutWaiting) {
  for (const auto& [type, info] : module_types().types()) {
    SCOPED_TRACE(type);
    const auto [make, sample] = example_network(type);
    const auto net = make();
    const Tensor input = sample.to(gpu());
    net->to(gpu());
    for (const bool training : {true, false}) {
      net->train(training);
      const auto transfers = [&](const std::vector<Tensor>& calls) {
        return transfers_of(repeat([&] {
          net->reset_state();
          for (const Tensor& call : calls) drive(*net, call);
        }));
      };
      const Tensor step = input.narrow(0, 0, 1);
      EXPECT_EQ(type == "SEWBlock" && training ? transfers({input}) : transfers({input, step}),
                learns_constants(type) ? transfers({step}) : 0);
      net->clear_activity();  // so the second round counts spikes too
    }
    EXPECT_EQ(state_hash(state_entries(*net->clone())), state_hash(state_entries(*net)));
  }
}

TEST_P(Types, EveryBackwardPassRunsWithoutWaiting) {
  int passes = 0;
  for (const auto& [type, info] : module_types().types()) {
    SCOPED_TRACE(type);
    const auto [net, sample] = behind_a_connection(type);
    if (!net) continue;
    const Tensor input = sample.to(gpu());
    net->to(gpu());
    if (!backpropagate(*net, input)) continue;
    const auto transfers = [&, &net = net](const Tensor& steps) {
      return transfers_of(repeat([&] { backpropagate(*net, steps); }));
    };
    EXPECT_EQ(transfers(input), learns_constants(type) ? transfers(input.narrow(0, 0, 1)) : 0);
    ++passes;
  }
  EXPECT_GT(passes, 30);
}

// These use tensor operations.
TEST_P(Types, EveryModuleRunsInOtherDtypes) {
  for (const auto& [type, info] : module_types().types()) {
    for (const auto dtype : {at::kDouble, at::kHalf, at::kBFloat16}) {
      SCOPED_TRACE(concat(type, " in ", dtype));
      const auto [net, input] = behind_a_connection(type);
      if (!net) continue;
      net->to(gpu(), dtype);
      backpropagate(*net, input.to(gpu()));
      EXPECT_GT(counts().launches, 0);
    }
  }
}

TEST_P(Types, EveryLocalRuleLearnsOnEveryConnectionWithoutWaiting) {
  for_each_local_rule([](const auto& make, const Shape& shape) {
    const auto [net, rule] = make();
    net->to(gpu());
    const Tensor input = random_spikes(shape.after({4, 2})).to(gpu());
    const auto done = repeat([&, &net = net] {
      net->run(input);
      net->reset_state();
    });
    EXPECT_EQ(done.waits + done.uploads + done.downloads, 0);
  });
}

TEST_P(Types, TheTrainerRunsEveryRuleLossAndOptimizer) {
  const auto train = [](const std::string& rule, const std::string& loss,
                        const std::string& optimizer) {
    SCOPED_TRACE(concat(rule, ", ", loss, ", ", optimizer));
    const Layer layer(Linear(9, 4), LIF(4));
    std::shared_ptr<Module> net = layer.ptr();
    if (rule == "EProp") net = Sequential(layer, Linear(4, 4), LI()).ptr();
    if (rule == "NodePerturbation" || rule == "Prototypes")
      net = Sequential(layer, Linear(4, 4)).ptr();
    net->to(gpu());
    auto steps = Description::parse(optimizer_types().types().at(optimizer).example);
    steps["type"] = optimizer;
    Trainer trainer(net,
                    {{example_rule(rule, *net)},
                     loss_types().create({{"type", loss}}),
                     optimizer_types().create(steps, net->parameters())},
                    TrainerOptions().clip_norm(1));
    EXPECT_TRUE(trainer.fit(*small_loader(), small_loader().get()));
    EXPECT_GT(counts().launches, 0);
  };
  for (const auto& type : rule_types().types()) train(type.first, "CrossEntropy", "SGD");
  for (const auto& type : loss_types().types()) train("BPTT", type.first, "SGD");
  for (const auto& type : optimizer_types().types()) train("BPTT", "CrossEntropy", type.first);
}

TEST_P(Types, RandomNetworksRunAndBackpropagate) {
  for_each_seed(60, [](Seeded& draw) {
    RandomNetwork made(draw);
    NamedInputs inputs = made.inputs(kSteps, kBatch);
    const auto train = [&](Module& net) {
      BPTT bptt(net);
      made.run(net, inputs);
      NamedOutputs gradients;
      for (const auto& name : made.populations)
        gradients.insert(name, torch::ones({kSteps, kBatch, kWidth}));
      bptt.backward(gradients);
    };
    const bool runs = !refusal([&] { made.run(*clone_of(*made.network), inputs); });
    const bool trains = !refusal([&] { train(*clone_of(*made.network)); });
    if (!runs) return false;
    made.network->to(gpu());
    for (auto& [name, input] : inputs) input = input.to(gpu());
    trains ? train(*made.network) : void(made.run(*made.network, inputs));
    counts();
    return true;
  });
}

TEST_P(Types, ANormPassesGradientsInEveryMode) {
  for (const auto dtype : {at::kFloat, at::kDouble}) {
    for (const std::string mode : {"training", "eval", "frozen", "adapting"}) {
      SCOPED_TRACE(concat(mode, " in ", dtype));
      BatchNorm norm(4);
      LIF neurons(LIFOptions(4).norm(BatchNormOptions(4)));
      Sequential net(Linear(3, 4), norm, neurons);
      net->to(gpu(), dtype);
      for (BatchNorm one : {norm, neurons->norm}) {
        if (mode == "eval") one->eval();
        if (mode == "frozen") freeze(*one);
        if (mode == "adapting") adapt_norms(*one);
      }
      EXPECT_TRUE(backpropagate(*net, torch::ones({2, 5, 3}, gpu())));
      EXPECT_EQ(norm->weight.grad().defined(), mode != "frozen");
    }
  }
}

TEST_P(Types, ARewardBetweenStepsGoesToTheRulesGpu) {
  Layer net(Linear(3, 4), LIF(4));
  net->to(gpu());
  MSTDP now(net, MSTDPOptions());
  MSTDPET later(net, MSTDPETOptions());
  net->run(torch::ones({2, 2, 3}, gpu()));
  counts();
  now.reward(1.0);
  now.reward(torch::ones(2));
  later.reward(1.0);
  later.reward(torch::ones(2));
  const auto done = counts();
  EXPECT_THAT(done.by_name,
              testing::Contains(testing::Pair(testing::HasSubstr("WeightUpdate"), 6)));
  EXPECT_EQ(done.waits, 0);
}

TEST_P(Types, AllWorkGoesToTheCurrentStream) {
  const auto [net, sample] = behind_a_connection("SeqClif3Flif2DgItout");
  net->to(gpu());
  const Tensor input = sample.to(gpu());
  const c10::Stream stream = c10::impl::VirtualGuardImpl(torch::kCUDA).getNewStream(gpu());
  const c10::StreamGuard current(stream);
  const auto done = repeat([&, &net = net] { backpropagate(*net, input); });
  EXPECT_THAT(done.streams, testing::ElementsAre(stream.native_handle()));
}

TEST_P(Types, ANeuronOfOnesOwnRunsAsOneKernel) {
  Resonator neurons;
  neurons.to(gpu());
  const Tensor input = torch::ones({20, 2, 3}, gpu());
  const auto done = repeat([&] { neurons.run(input); });
  EXPECT_THAT(done.by_name, testing::ElementsAre(
                                testing::Pair(testing::HasSubstr("Forward<ResonatorModel>"), 1)));
}

}  // namespace
}  // namespace snn::test
