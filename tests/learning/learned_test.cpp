// Constants and delays that are learned. contracts/neuron_gradient_test.cpp has each model's
// gradients.
#include <torch/optim/sgd.h>

#include "oracle.h"
#include "snn/all.h"

namespace snn::test {
namespace {

double learned(const NeuronImpl& cells, const char* option) {
  return cells.learned_options().at(option).tensor().item<double>();
}

TEST(Learned, AStudentFindsTheTeachersTimeConstants) {
  const Tensor taus = torch::tensor({2.0, 5.0, 12.0}), input = torch::randn({40, 4, 3});
  const Tensor target = LI(LIOptions(3).tau(taus))->run(input);
  LI student(LIOptions(3).learn({LearnOptions("tau").per("neuron").min(1).max(20)}));
  BPTT bptt(student);
  Adam adam(student->parameters(), 0.02);
  for (int update = 0; update < 300; ++update) {
    student->reset_state();
    adam.zero_grad();
    bptt.backward(student->run(input) - target);
    adam.step();
  }
  EXPECT_TRUE(close(student->learned_options().at("tau").tensor(), taus, 0.05));
}

TEST(Learned, ConstantsStayValidUnderAnyOptimizer) {
  const auto pushed = [](LIOptions options, double direction, bool ours) {
    LI cells(options);
    BPTT bptt(cells);
    SGD sgd(cells->parameters(), 1e4);
    torch::optim::SGD theirs(cells->parameters(), 1e4);
    bptt.backward(direction * torch::ones_like(cells->run(torch::ones({5, 1, 2}))));
    ours ? sgd.step() : static_cast<void>(theirs.step());
    const Tensor after_step = cells->parameters()[0].clone();
    cells->reset_state();
    EXPECT_TRUE(cells->run(torch::ones({5, 1, 2})).isfinite().all().item<bool>());
    EXPECT_EQ(after_step.equal(cells->parameters()[0]), ours);
    return cells->learned_options().begin()->second.tensor().item<double>();
  };
  for (const bool ours : {true, false}) {
    EXPECT_EQ(pushed(LIOptions().learn({"decay"}), -1, ours), 1);
    EXPECT_EQ(pushed(LIOptions().learn({"decay"}), 1, ours), 0);
    EXPECT_NEAR(pushed(LIOptions().tau(5).learn({LearnOptions("tau").min(2).max(8)}), 1, ours), 2,
                1e-6);
    // Forward Euler needs tau >= dt.
    const double tau =
        pushed(LIOptions().tau(5).dt(2).form("exponential").learn({"tau"}), -1, ours);
    EXPECT_THAT(tau, testing::AllOf(testing::Ge(2), testing::Lt(2.01)));
  }
}

TEST(Learned, ARandomStartCountsInTheGradient) {
  LIF cells(LIFOptions(5).v_rest(0.1).v_init_max(0.9).threshold(9).decay(1).output("voltage").learn(
      {"v_rest"}));
  BPTT bptt(cells);
  const Tensor v = cells->run(torch::zeros({1, 2, 5}));
  bptt.backward(torch::ones_like(v));
  EXPECT_TRUE(close(cells->parameters()[0].grad(), ((0.9 - v) / 0.8).sum().view(1), 1e-4));
}

TEST(Learned, WhatCannotBeLearnedIsRefused) {
  const auto lif = [](const char* rest) { return build(concat(R"({"type": "LIF", )", rest, "}")); };
  EXPECT_ERROR(lif(R"("learn": "decai")"), OptionError, "did you mean 'decay'");
  EXPECT_ERROR(lif(R"("learn": "refractory")"), OptionError, "no real number");
  EXPECT_ERROR(lif(R"("learn": "surrogate_height")"), OptionError, "do not depend on it");
  EXPECT_ERROR(lif(R"("learn": "tau")"), OptionError, "value to start from");
  EXPECT_ERROR(lif(R"("learn": ["decay", "decay"])"), OptionError, "twice");
  EXPECT_ERROR(lif(R"("learn": {"option": "decay", "per": "neuron"})"), OptionError,
               "option shape");
  EXPECT_ERROR(lif(R"("learn": {"option": "decay", "max": 2})"), OptionError, "within [0, 1]");
  EXPECT_ERROR(lif(R"("learn": {"option": "threshold", "min": 2})"), OptionError, "start inside");
  EXPECT_ERROR(lif(R"("learn": {"option": "gain", "through": "exp"})"), OptionError, "needs a min");
  EXPECT_ERROR(build(R"({"type": "StochasticLIF", "learn": "decay"})"), OptionError,
               "no gradients");
  EXPECT_ERROR(functional::neuron_step(AdLIFOptions(2), torch::ones({1, 2})), Error,
               "learned values");

  LIF cells(LIFOptions(2).learn({"decay"}));
  cells->options.threshold(2);
  cells->parameters()[0].fill_(0.5);
  EXPECT_EQ(learned(*cells, "decay"), 0.5);
  cells->options.decay(0.3);
  EXPECT_ERROR(cells->forward(torch::ones({1, 2})), OptionError, "cannot change");
}

Linear delayed(int64_t anneal = 0) {
  return Linear(
      LinearOptions(5, 7).delay(1).max_delay(4).learn_delays(LearnDelaysOptions().anneal(anneal)));
}

// Section 4 of Hammouamri et al., written out.
Tensor blurred(const Tensor& input, const Tensor& weight, const Tensor& delay, double sigma) {
  const Tensor taps = torch::arange(1, 5, at::kDouble).view({-1, 1, 1});
  Tensor k = (-(taps - delay).square() / (2 * sigma * sigma)).exp(),
         sum = at::zeros({}, at::kDouble);
  k = k / k.sum(0);
  for (int64_t n = 1; n <= 4; ++n) {
    sum = sum + at::constant_pad_nd(input, {0, 0, 0, 0, n, -n}).matmul((weight * k[n - 1]).t());
  }
  return sum;
}

TEST(Learned, DelayGradientsEqualAutograd) {
  for (const auto& [dtype, firing, stepped] : {std::tuple(at::kDouble, 0.9, false),
                                               {at::kDouble, 0.3, true},
                                               {at::kFloat, 0.9, true},
                                               {at::kFloat, 0.2, false}}) {
    Linear link = delayed(2);
    link->learned_delay.uniform_(1, 4);
    link->to(dtype);
    BPTT bptt(link);
    for (const double sigma : {1.5, std::sqrt(0.75), 0.5, 0.5}) {
      const Tensor input = random_spikes({9, 3, 5}, firing).to(dtype),
                   weights = torch::randn({9, 3, 7});
      auto leaves = autograd_leaves(*link);
      const Tensor x = input.to(at::kDouble, false, true).requires_grad_();
      const Tensor expected =
          blurred(x, leaves["weight"], leaves["learned_delay"], sigma) + leaves["bias"];
      (expected * weights).sum().backward();

      link->reset_state();
      link->zero_grad();
      bptt.track(input);
      std::vector<Tensor> steps;
      for (int64_t t = 0; t < 9 && stepped; ++t) steps.push_back(link->forward(input[t]));
      const double tolerance = dtype == at::kDouble ? 1e-11 : 1e-4;
      EXPECT_TRUE(
          close(stepped ? at::stack(steps) : link->run(input), expected.detach(), tolerance));
      bptt.backward(weights);
      expect_same_gradients(*link, leaves, tolerance);
      EXPECT_TRUE(same_gradient(input.grad(), x, tolerance));
    }
  }
}

TEST(Learned, DelaysAreOrdinaryOnesInEvalMode) {
  Linear link = delayed();
  link->learned_delay.uniform_(1, 4);
  link->eval();
  const Tensor input = random_spikes({9, 2, 5}),
               whole = link->learned_delay.round().to(at::kDouble);
  const Tensor expected = blurred(input.to(at::kDouble), link->weight, whole, 0.01) + link->bias;
  EXPECT_TRUE(close(link->run(input), expected, 1e-5));
  EXPECT_STREQ(link->activity().path, "events");
  const auto plain = fold(*link);
  EXPECT_FALSE(plain->describe().contains("learn_delays"));
  EXPECT_TRUE(close(plain->run(input), expected, 1e-5));

  link->delay.fill_(2);
  link->reset_state();
  link->run(input);
  EXPECT_TRUE(close(link->learned_delay, torch::full({7, 5}, 2), 0.5));
  EXPECT_ERROR(Linear(LinearOptions(2, 2).learn_delays(LearnDelaysOptions())), OptionError,
               "max_delay");
}

TEST(Learned, ADelayFindsALagAndKeepsToItsRange) {
  Linear link(LinearOptions(1, 2).weight(1).bias(false).max_delay(12).learn_delays(
      LearnDelaysOptions().anneal(100)));
  link->learned_delay.fill_(6);
  BPTT bptt(link);
  Adam adam({link->learned_delay}, 0.2);
  const Tensor input = torch::zeros({30, 1, 1});
  input[2] = 1;
  const Tensor target = at::cat({input.roll(3, 0), input.roll(12, 0)}, 2);
  for (int update = 0; update < 150; ++update) {
    link->reset_state();
    link->zero_grad();
    bptt.backward(link->run(input) - target);
    adam.step();
  }
  EXPECT_EQ(link->learned_delay[1].item<double>(), 12);
  link->eval();
  link->reset_state();
  EXPECT_TRUE(same(link->run(input), target));
}

TEST(Learned, TrainingResumesExactlyFromACheckpoint) {
  const auto train = [](Model& model, int first, int last) {
    for (int update = first; update < last; ++update) {
      torch::manual_seed(update);
      model.network->reset_state();
      model.optimizer->zero_grad();
      const Tensor output = model.network->run(torch::rand({10, 2, 5}));
      dynamic_cast<BPTT&>(*model.rules[0]).backward(output - 0.3);
      model.optimizer->step();
    }
  };
  Model model{Sequential(delayed(8), AdLIF(AdLIFOptions(7).gain(20)), PLIF()).ptr()};
  model.rules = {std::make_shared<BPTT>(*model.network)};
  model.optimizer = std::make_shared<Adam>(model.network->parameters(), 0.1);
  const TempDir folder;
  train(model, 0, 3);
  model.checkpoint().save(folder / "half.pt");
  const std::string half = state_hash(state_entries(*model.network));
  Model resumed = load_checkpoint(folder / "half.pt");
  train(model, 3, 6);
  train(resumed, 3, 6);
  EXPECT_EQ(state_hash(state_entries(*resumed.network)), state_hash(state_entries(*model.network)));
  EXPECT_NE(half, state_hash(state_entries(*model.network)));
}

}  // namespace
}  // namespace snn::test
