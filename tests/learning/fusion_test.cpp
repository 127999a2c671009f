// Training where the CPU's kernels fuse several modules or recompute steps, against the tensor path
// in float64, which the contracts check against autograd.
#include "networks.h"
#include "snn/snn.h"
#include "threads.h"

namespace snn::test {
namespace {

struct Learned {
  Tensor output;
  std::vector<Tensor> rest;  // the gradients of the input and of the parameters, and all state
  std::vector<int64_t> spikes;
};

// `cuts` are the lengths of the calls.
Learned learn_once(const Module& original, const Tensor& given, const Tensor& gradient,
                   torch::Dtype dtype, const Shape& cuts, const BPTTOptions& options = {}) {
  const auto net = std::dynamic_pointer_cast<Module>(original.clone());
  net->to(dtype);
  BPTT bptt(*net, options);
  const bool still = given.stride(0) == 0;
  const Tensor tracked = (still ? given[0] : given).to(dtype, false, true);
  bptt.track(tracked);
  std::vector<Tensor> outputs;
  for (const Tensor& part : tracked.expand(given.sizes()).split_with_sizes(cuts))
    outputs.push_back(net->run(part));
  bptt.backward(gradient.to(dtype));
  Learned lesson{torch::cat(outputs), {tracked.grad()}, {}};
  for (const Tensor& parameter : net->parameters()) {
    if (parameter.grad().defined()) lesson.rest.push_back(parameter.grad());
  }
  for (const StateEntry& entry : state_entries(*net)) {
    if (entry.get().numel() > 0) lesson.rest.push_back(entry.get().to(at::kDouble));
  }
  for (const auto& [path, module] : spiking_modules(*net))
    lesson.spikes.push_back(module->activity().spikes);
  return lesson;
}

void expect_same_lesson(const Learned& given, const Learned& expected, double tolerance) {
  ASSERT_EQ(given.rest.size(), expected.rest.size());
  EXPECT_GT(expected.rest[0].abs().max().item<double>(), 0);
  for (size_t k = 0; k < given.rest.size(); ++k) {
    const double scale = std::max(expected.rest[k].abs().max().item<double>(), 1.0);
    EXPECT_TRUE(close(given.rest[k] / scale, expected.rest[k] / scale, tolerance))
        << "tensor " << k;
  }
}

// Rounding can move a spike, which is rare, so it tries a few inputs.
void expect_as_in_float64(const Module& net, const std::function<Tensor()>& draw,
                          const Shape& cuts) {
  const OnThreads team(3);
  on_every_target([&] {
    for (int attempt = 0; attempt < 4; ++attempt) {
      const Tensor input = draw();
      const Tensor gradient =
          torch::randn_like(std::dynamic_pointer_cast<Module>(net.clone())->run(input));
      const auto expected = learn_once(net, input, gradient, at::kDouble, cuts);
      const auto given = learn_once(net, input, gradient, at::kFloat, cuts);
      if (!close(given.output, expected.output, 1e-3)) continue;
      return expect_same_lesson(given, expected, 3e-4);
    }
    ADD_FAILURE() << "the outputs differ";
  });
}

std::string path_of(Module& net, const std::string& name) {
  return find_module(net, name).as<Module>()->activity().path;
}

TEST(Fusion, NormsAndNoiseOnTheMembrane) {
  torch::manual_seed(0);
  for (const char* neuron :
       {R"("type": "LIF")", R"("type": "BidlLif")", R"("type": "CubaLIF", "refractory": 1)",
        R"("type": "LIF", "output": "membrane")", R"("type": "LIF", "learn": ["threshold"])",
        R"("type": "AdLIF")"}) {
    for (const char* midway : {R"("norm": {"num_features": 5})", R"("noise": 0.3)",
                               R"("norm": {"num_features": 5}, "noise": 0.3)"}) {
      for (const Shape& shape : {Shape(5), Shape{5, 3, 7}}) {
        SCOPED_TRACE(concat(neuron, midway, c10::IntArrayRef(shape)));
        const auto net = build(
            concat("{", neuron, ", ", midway, R"(, "shape": )", c10::IntArrayRef(shape), "}"));
        const auto draw = [&] { return 0.5 + 2 * torch::randn(shape.after({5, 9})); };
        expect_as_in_float64(*net, draw, {2, 3});
        const BPTT bptt(*net);
        net->run(draw());
        EXPECT_EQ(path_of(*net, ""), "fused");
        if (!net->as<NeuronImpl>()->norm) continue;
        freeze(*net->as<NeuronImpl>()->norm);
        net->reset_state();
        expect_as_in_float64(*net, draw, {2, 3});
      }
    }
  }
}

TEST(Fusion, ConvolutionsNormsPoolingAndNeuronsInAnyOrder) {
  torch::manual_seed(0);
  const auto conv = [](int64_t in, int64_t out) {
    return Conv2d(Conv2dOptions(in, out, 3).padding(1));
  };
  const auto norm = [](int64_t size, bool over_time) {
    return BatchNorm(BatchNormOptions(size).over_time(over_time));
  };
  const LIFOptions cells = LIFOptions().threshold(0.3);
  const std::vector<Sequential> nets = {
      Sequential(conv(3, 8), norm(8, true), LIF(cells), conv(8, 5), MaxPool2d(2), LIF(cells),
                 Flatten(), Linear(45, 4)),
      Sequential(conv(3, 8), AvgPool2d(2), norm(8, false), LIF(cells), MaxPool2d(2), conv(8, 4),
                 conv(4, 3)),
      Sequential(conv(3, 8), norm(8, false), MaxPool2d(2), norm(8, true), LI(), Flatten(),
                 Linear(72, 30), LIF(cells), Linear(30, 4))};
  for (const Sequential& net : nets) {
    SCOPED_TRACE(concat(*net));
    for (const int64_t batch : {2, 3}) {  // fewer samples than threads read no rows lazily
      expect_as_in_float64(
          *net,
          [&] {
            return random_spikes({4, batch, 3, 7, 6}, 0.1);
          },
          4);
      expect_as_in_float64(
          *net,
          [&] {
            return torch::randn({batch, 3, 7, 6}).expand({4, -1, -1, -1, -1});
          },
          4);
    }
  }
}

TEST(Fusion, TheGradientThroughAWideConvolution) {
  torch::manual_seed(0);
  for (const int64_t padding : {0, 1, 3}) {
    const Sequential net(LI(), Conv2d(Conv2dOptions(35, 40, 3).padding(padding)));
    expect_as_in_float64(
        *net,
        [] {
          return torch::randn({2, 3, 35, 18, 21});
        },
        2);
  }
}

TEST(Fusion, ASignalWithTwoReadersGetsBothGradients) {
  torch::manual_seed(0);
  Network net(NetworkOptions().output("out"));
  net->add("cells", LIF(LIFOptions(40).threshold(0.3)));
  net->add("out", LI(4));
  for (const char* name : {"a", "b"}) net->connect(name, "cells", "out", Linear(40, 4));
  expect_as_in_float64(
      *net,
      [] {
        return torch::rand({5, 6, 40});
      },
      5);
}

Sequential recurrent_of(const std::string& neuron, const LinearOptions& loop) {
  const int64_t size = loop.in_features();
  Network cycle;
  cycle->add("cells", build(concat("{", neuron, R"(, "shape": )", size, "}")));
  cycle->connect("loop", "cells", "cells", Linear(loop));
  return Sequential(Linear(LinearOptions(6, size).init(InitOptions("normal"))), cycle,
                    Linear(size, 3));
}

TEST(Fusion, APopulationWithItsConnectionToItself) {
  torch::manual_seed(0);
  for (const char* neuron : {R"("type": "LIF")", R"("type": "LIF", "threshold": -0.5)",
                             R"("type": "AdLIF", "learn": ["tau"], "tau": 3)",
                             R"("type": "CubaLIF", "refractory": 2, "detach_reset": false)"}) {
    for (const LinearOptions& loop :
         {LinearOptions(37, 37), LinearOptions(LinearOptions(20, 20).bias(false).delay(3)),
          LinearOptions(LinearOptions(16, 16).mask(random_spikes({16, 16}, 0.5)))}) {
      SCOPED_TRACE(concat(neuron, loop.in_features()));
      Sequential net = recurrent_of(neuron, loop);
      // Calls of no more steps than the delay run a step at a time, so the two ways meet.
      expect_as_in_float64(*net, [] { return torch::rand({12, 40, 6}); }, {4, 1, 5, 2});
      expect_as_in_float64(
          *net,
          [] {
            return torch::rand({1, 6}).expand({7, -1, -1});
          },
          7);
      freeze(find_module(*net, "1.loop"));
      expect_as_in_float64(
          *net,
          [] {
            return torch::rand({6, 2, 6});
          },
          6);
    }
  }
}

// The connection's time is then the population's.
TEST(Fusion, ASelfConnectionRunsInsideItsPopulationWithTheSameSpikesAndOperations) {
  torch::manual_seed(0);
  Sequential net = recurrent_of(R"("type": "LIF")", LinearOptions(30, 30).delay(2));
  const auto stepped = std::dynamic_pointer_cast<Module>(net->clone());
  const Tensor input = torch::rand({9, 4, 6});
  set_profiling(true);
  const Tensor output = net->run(input);
  for (int64_t t = 0; t < 9; ++t) EXPECT_TRUE(close(stepped->forward(input[t]), output[t], 1e-5));
  set_profiling(false);
  const auto loop = [](Module& of) { return find_module(of, "1.loop").as<Module>()->activity(); };
  EXPECT_EQ(loop(*net).seconds, 0);
  EXPECT_GT(loop(*stepped).seconds, 0);
  EXPECT_GT(loop(*net).operations, 0);
  EXPECT_EQ(loop(*net).operations, loop(*stepped).operations);
}

struct OpenLIF : NeuronOf<OpenLIF, LIFOptions> {
  explicit OpenLIF(const LIFOptions& given) : NeuronOf(given) {}
};

// It changes its weights for the call, and then looks at its input and its output's gradient.
template <class Impl>
struct Prying : Impl {
  using Impl::Impl;
  Tensor input;
  bool saw_gradient = false;

  void process(Ports inputs, SignalPtr& output) override {
    for (const Tensor& weights : this->parameters()) weights.data().mul_(2);
    Impl::process(inputs, output);
    for (const Tensor& weights : this->parameters()) weights.data().div_(2);
    input = inputs[0]->tensor().clone();
    this->tape()->record([this, output] { saw_gradient = output->gradient.defined(); });
  }
};

TEST(Fusion, LeavesASubclassItsWeightsInputAndGradient) {
  const OnThreads team(1);
  const auto conv = std::make_shared<Prying<Conv2dImpl>>(Conv2dOptions(2, 4, 3).bias(false));
  const auto cells = std::make_shared<Prying<OpenLIF>>(LIFOptions());
  Sequential net(conv, cells, MaxPool2d(2));
  BPTT bptt(net);
  const Tensor input = random_spikes({3, 4, 2, 6, 6}, 0.05);
  bptt.backward(torch::ones_like(net->run(input)));
  EXPECT_TRUE(close(cells->input.flatten(0, 1),
                    torch::conv2d(input.flatten(0, 1), 2 * conv->weight), 1e-5));
  EXPECT_TRUE(conv->saw_gradient);
  EXPECT_TRUE(cells->saw_gradient);
}

// A pooling's gradient can come row by row, and would then be added last. A subclass never takes it
// so.
TEST(Fusion, KeepsTheOrderOfExactGradients) {
  const OnThreads team(1);
  const auto gradient_through = [](const std::shared_ptr<Module>& cells) {
    torch::manual_seed(0);
    Network net(NetworkOptions().output("out"));
    net->add("cells", cells);
    net->add("out", LI());
    net->connect("a", "cells", "out", AvgPool2d(2));
    net->connect("b", "cells", "out", SumPool2d(2));
    net->connect("c", "cells", "out", MaxPool2d(2));
    net->connect("d", "cells", "out", Conv2d(Conv2dOptions(3, 3, 2).stride(2)));
    set_exact(*net, true);
    BPTT bptt(net);
    const Tensor input = torch::rand({4, 5, 3, 6, 6});
    bptt.track(input);
    bptt.backward(torch::randn_like(net->run(input)));
    return input.grad();
  };
  EXPECT_TRUE(gradient_through(LIF().ptr())
                  .equal(gradient_through(std::make_shared<Prying<OpenLIF>>(LIFOptions()))));
}

TEST(Recompute, GivesTheSameGradientsAndLeavesTheSameState) {
  torch::manual_seed(0);
  const Sequential mixed(
      Dropout(),
      Linear(LinearOptions(6, 9).delay(1).max_delay(4).learn_delays(LearnDelaysOptions())),
      build(
          R"({"type": "LIF", "norm": {"num_features": 9}, "noise": 0.1, "v_init": 0, "v_init_max": 1})"),
      Linear(LinearOptions(9, 7).delay(5).bias(false)), BatchNorm(7), LI());
  for (const Sequential& net :
       {mixed, recurrent_of(R"("type": "LIF")", LinearOptions(20, 20).delay(2)),
        recurrent_of(R"("type": "LIF", "v_rest": 0.2, "learn": ["v_rest", "threshold"])",
                     LinearOptions(9, 9).delay(1).max_delay(3))}) {
    for (const Tensor& input :
         {torch::rand({17, 5, 6}), torch::rand({5, 6}).expand({17, -1, -1})}) {
      const Tensor gradient =
          torch::randn_like(std::dynamic_pointer_cast<Module>(net->clone())->run(input));
      for (const auto dtype : {at::kFloat, at::kDouble}) {
        const auto expected = learn_once(*net, input, gradient, dtype, 17);
        for (const int64_t block : {1, 4, 16}) {
          SCOPED_TRACE(concat(*net, dtype, block));
          const auto given =
              learn_once(*net, input, gradient, dtype, block == 4 ? Shape{7, 1, 9} : 17,
                         BPTTOptions().recompute(block));
          EXPECT_TRUE(close(given.output, expected.output, 1e-4));
          expect_same_lesson(given, expected, dtype == at::kFloat ? 1e-4 : 1e-11);
          EXPECT_EQ(given.spikes, expected.spikes);
        }
      }
    }
  }
}

TEST(Recompute, KeepsOneBlockInMemory) {
#if defined(__SANITIZE_ADDRESS__) || C10_ASAN_ENABLED
  GTEST_SKIP() << "the sanitizer holds freed memory back";
#endif
  const auto added_mib = [](const BPTTOptions& options) {
    Sequential net(Linear(4, 1024), LIF(), Linear(1024, 2));
    BPTT bptt(net, options);
    release_cached_memory();
    const int64_t before = resident_mib();
    bptt.backward(net->run(torch::rand({2000, 16, 4})));
    return resident_mib() - before;  // the pool still holds the peak
  };
  const int64_t whole = added_mib({});
  EXPECT_LT(added_mib(BPTTOptions().recompute(50)), whole / 5);
}

TEST(Recompute, RefusesWhatItCannotRepeat) {
  const BPTTOptions options = BPTTOptions().recompute(2);
  const Tensor input = torch::rand({6, 3, 4});
  const auto run = [&](Sequential net) { return BPTT(net, options), net->run(input); };
  EXPECT_ERROR(run(Sequential(Linear(4, 4), BatchNorm(BatchNormOptions(4).over_time(true)))), Error,
               "needs the whole sequence");

  Layer plastic(Linear(4, 4), LIF());
  const STDP rule(plastic);
  EXPECT_ERROR(run(Sequential(plastic)), Error, "has a local rule");

  struct Penalty : Observer {
    void stepped(Module& /*module*/, const SignalPtr& output) override {
      output->add_gradient(output->tensor());
    }
  } penalty;
  Linear penalised(4, 4);
  penalised->attach(&penalty);
  EXPECT_ERROR(run(Sequential(penalised)), Error, "adds to its gradient");

  LI cells;
  Sequential net(Linear(4, 4), cells);
  BPTT bptt(net, options);
  EXPECT_EQ(bptt.describe()["recompute"], 2);
  const Tensor output = net->run(input), state = cells->voltage().clone();
  cells->options.decay(0.1);
  EXPECT_ERROR(bptt.backward(output), Error, "computes its steps again");
  EXPECT_TRUE(same(cells->voltage(), state));
}

}  // namespace
}  // namespace snn::test
