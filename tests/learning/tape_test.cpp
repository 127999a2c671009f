// What BPTT cannot follow is refused, and a backward step uses what its forward step did.
#include <torch/nn/modules/linear.h>

#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

using testing::HasSubstr;
using Operation = std::function<Tensor(const Tensor&)>;

struct Recurrent : torch::nn::Module {
  Linear in = register_module("in", Linear(10, 16));
  Linear loop = register_module("loop", Linear(16, 16));
  LIF cells = register_module("cells", LIF(LIFOptions(16).threshold(0.3)));
  Linear head = register_module("head", Linear(16, 4));
};

// `back` acts on the spikes that are fed back, and `last` on the output.
Tensor recurrent_gradient(const Operation& back, const Operation& last = std::identity()) {
  torch::manual_seed(1);
  Recurrent net;
  BPTT bptt(net);
  Tensor spikes = torch::zeros({6, 16});
  std::vector<Tensor> outputs;
  for (const Tensor& x : random_spikes({12, 6, 10}).unbind()) {
    spikes = net.cells->step({{"input", net.in(x)}, {"input", net.loop(back(spikes))}});
    outputs.push_back(last(net.head(spikes)));
  }
  bptt.backward(cross_entropy(torch::stack(outputs), torch::arange(6) % 4).gradient);
  return net.in->weight.grad();
}

TEST(Tape, ATensorOperationBetweenModulesIsRefusedInEveryMode) {
  const Tensor sign = torch::cat({torch::ones(12), -torch::ones(4)});
  const auto check = [&] {
    EXPECT_ERROR(recurrent_gradient([](const Tensor& s) { return s * 1; }), Error, "(mul)");
    EXPECT_ERROR(recurrent_gradient([](const Tensor& s) { return s.clone(); }), Error, "(clone)");
    EXPECT_ERROR(recurrent_gradient([&](const Tensor& s) { return s * sign; }), Error, "detach()");
    EXPECT_ERROR(recurrent_gradient([](const Tensor& s) { return s.mul_(2); }), Error, "in place");
  };
  check();
  const torch::NoGradGuard no_autograd;
  check();
  const c10::InferenceMode inference;
  check();
}

TEST(Tape, ViewsAreFollowedAndDetachEndsAPath) {
  const Tensor plain = recurrent_gradient(std::identity());
  const auto view = [](const Tensor& s) { return s.view({6, 4, 4}).flatten(1); };
  EXPECT_TRUE(same(recurrent_gradient(view), plain));
  const Tensor cut = recurrent_gradient([](const Tensor& s) { return s.detach(); });
  EXPECT_FALSE(close(cut, plain, 1e-4));
  EXPECT_TRUE(same(recurrent_gradient([](const Tensor& s) { return s.detach() * 1; }), cut));
}

TEST(Tape, ALossOfOtherValuesThanTheOutputsIsRefused) {
  const Operation scaled = [](const Tensor& y) { return y * 5; };
  const Operation normalised = [](const Tensor& y) { return layer_norm(y, {4}); };
  for (const Operation& last : {scaled, normalised}) {
    EXPECT_ERROR(recurrent_gradient(std::identity(), last), Error, "apply the chain rule");
  }
}

Linear unit_weight() { return Linear(LinearOptions(1, 1).weight(1.0).bias(false)); }

TEST(Tape, OneHiddenBranchBesideAVisibleOneIsRefused) {
  struct Skip : torch::nn::Module {
    Linear first = register_module("first", unit_weight());
    Linear second = register_module("second", unit_weight());
    DirectEncoder times_ten =
        register_module("ten", DirectEncoder(DirectEncoderOptions().gain(10)));
    LI out = register_module("out", LI(1));
  } net;
  BPTT bptt(net);
  const auto backward = [&](const Operation& skip) {
    reset_state(net);
    net.zero_grad();
    const Tensor h = net.first(torch::ones({1, 1}));
    net.out->step({{"input", net.second(h)}, {"input", skip(h)}});
    bptt.backward(torch::ones({1, 1, 1}));
  };
  EXPECT_ERROR(backward([](const Tensor& h) { return 10 * h; }), Error, "such as DirectEncoder");
  backward([&](const Tensor& h) { return net.times_ten(h); });
  EXPECT_EQ(net.first->weight.grad().item<double>(), 11);
}

TEST(Tape, APathThroughANeuronsStateIsRefused) {
  struct Parts : torch::nn::Module {
    Linear first = register_module("first", unit_weight());
    LIF cells = register_module("cells", LIF(LIFOptions(1).trace(TraceOptions(5.0))));
    LI out = register_module("out", LI(1));
  } net;
  BPTT bptt(net);
  for (const char* state : {"v", "trace"}) {
    const Tensor spikes = net.cells(net.first(torch::ones({1, 1})));
    net.out->step({{"input", spikes}, {"input", net.cells->state(state) * 10}});
    EXPECT_ERROR(bptt.backward(torch::ones({1, 1, 1})), Error, "a read of its state");
  }
}

TEST(Tape, AnOrdinaryLoopGetsNoWarning) {
  const Warnings warnings;
  Sequential net(Linear(3, 4), LI(4));
  BPTT bptt(net);
  bptt.backward(net->run(torch::rand({6000, 1, 3})));
  net->reset_state();
  std::vector<Tensor> outputs;
  for (const Tensor& x : torch::rand({5, 2, 3}).unbind()) outputs.push_back(net->forward(x));
  const Tensor joined = torch::stack(outputs, 1).transpose(0, 1).contiguous();
  bptt.backward(cross_entropy(joined, torch::arange(2)).gradient);
  EXPECT_EQ(warnings.text(), "");
}

TEST(Tape, AThawedHeadLearnsInAFrozenNetwork) {
  Sequential net(unit_weight(), unit_weight());
  BPTT bptt(net);
  bptt.backward(net->run(torch::ones({1, 1, 1})));
  freeze(*net);
  freeze(find_module(*net, "1"), false);
  net->train();
  bptt.backward(net->run(torch::ones({1, 1, 1})));
  EXPECT_FALSE(net->parameters()[0].grad().defined());
  EXPECT_EQ(net->parameters()[1].grad().item<double>(), 1);
}

TEST(Tape, AParameterThatGetsNoGradientSaysSo) {
  const Warnings warnings;
  Sequential net(torch::nn::Linear(4, 4), LIF(4), Linear(4, 2), LI(2));
  BPTT bptt(net);
  bptt.backward(torch::ones_like(net->run(torch::rand({5, 3, 4}))));
  EXPECT_THAT(warnings.text(), HasSubstr("'0.weight' gets no gradient"));
  EXPECT_THAT(warnings.text(), Not(HasSubstr("'2.weight'")));
}

TEST(Tape, AModuleWithoutABackwardStepIsNamed) {
  struct Square : Module {
    void process(Ports inputs, SignalPtr& output) override {
      output->assign(inputs[0]->tensor().square());
    }
  };
  Sequential net(unit_weight(), std::make_shared<Square>(), unit_weight());
  BPTT bptt(net);
  EXPECT_ERROR(bptt.backward(net->run(torch::ones({2, 1, 1}))), Error, "call record()");
}

TEST(Tape, InputsMayShareOneBuffer) {
  const Tensor input = torch::rand({12, 8, 64});
  const auto gradient = [&](bool shared) {
    torch::manual_seed(2);
    Sequential net(Linear(64, 32), LIF(32));
    BPTT bptt(net);
    std::vector<float> buffer(input[0].numel());
    for (const Tensor& x : input.unbind()) {
      std::copy_n(x.const_data_ptr<float>(), buffer.size(), buffer.data());
      net->forward(shared ? torch::from_blob(buffer.data(), x.sizes()) : x);
    }
    bptt.backward(torch::ones({12, 8, 32}));
    return net->parameters()[0].grad();
  };
  EXPECT_TRUE(same(gradient(true), gradient(false)));
}

TEST(Tape, CallsOfDifferentSizesEachKeepTheirOwn) {
  Sequential net(Conv2d(2, 16, 3), AdaptiveAvgPool2d(1), Flatten());
  BPTT bptt(net);
  const std::array inputs = {random_spikes({2, 1, 2, 64, 64}, 0.1),
                             random_spikes({2, 1, 2, 6, 6}, 0.1)};
  for (const Tensor& x : inputs) bptt.backward(torch::ones_like(net->run(x)));
  const Tensor separately = net->parameters()[0].grad().clone();
  net->zero_grad();
  for (const Tensor& x : inputs) net->run(x);
  bptt.backward(torch::ones({4, 1, 16}));
  EXPECT_TRUE(close(net->parameters()[0].grad(), separately, 1e-5));
}

TEST(Tape, AWeightThatChangedBeforeTheSweepIsRefused) {
  Linear second(LinearOptions(1, 1).weight(3.0).bias(false));
  Sequential net(unit_weight(), second);
  BPTT bptt(net);
  SGD sgd(net->parameters(), SGDOptions().lr(0.1));
  const Tensor one = torch::ones({1, 1, 1});
  net->run(one);
  bptt.backward(one);
  EXPECT_EQ(net->parameters()[0].grad().item<double>(), 3);
  const std::function<void()> changes[] = {[&] { sgd.step(); }, [&] { second->weight.fill_(100); },
                                           [&] {
                                             second->weight = torch::ones({1, 1});
                                           }};
  for (const auto& change : changes) {
    net->run(one);
    change();
    EXPECT_ERROR(bptt.backward(one), Error, "change it after backward()");
  }
}

TEST(Tape, UnderALocalRuleEachStepKeepsItsOwnWeights) {
  Layer plastic(Linear(LinearOptions(1, 1).weight(2.0).bias(false)),
                LIF(LIFOptions(1).decay(0.0).surrogate("box").surrogate_width(100.0)));
  Sequential net(unit_weight(), plastic);
  Hebb hebb(plastic, HebbOptions().lr(1));
  BPTT bptt(net);
  bptt.backward(net->run(torch::ones({3, 1, 1})));
  EXPECT_EQ(plastic->connection()->weight.item<double>(), 5);
  EXPECT_EQ(net->parameters()[0].grad().item<double>(), 2 + 3 + 4);
}

class LoadedForInference : public testing::Test {
 protected:
  LoadedForInference() {
    Sequential net(Linear(4, 8), LIF(8), Linear(8, 2));
    const Model model{net.ptr(), {std::make_shared<BPTT>(net)}};
    model.checkpoint().save(dir_ / "model.pt");
    network_save(model, NetworkSaveOptions().directory(dir_.path()).name("model"));
  }
  static void stream(const Model& model, int steps) {
    for (int t = 0; t < steps; ++t) model.network->forward(torch::ones({1, 4}));
  }
  TempDir dir_;
};

TEST_F(LoadedForInference, AModelKeepsNothingOfItsSteps) {
  for (const char* file : {"model.pt", "model"}) {
    const Warnings warnings;
    const Model model = load_model(dir_ / file);
    const auto output = [&] {
      return model.network->forward(torch::ones({1, 4})).storage().getWeakStorageImpl();
    };
    const auto early = output();
    EXPECT_FALSE(early.expired());  // the tape holds it
    stream(model, 1000);
    const auto late = output();
    EXPECT_TRUE(early.expired() && late.expired());
    EXPECT_THAT(warnings.text(), HasSubstr("call eval()"));

    auto& bptt = dynamic_cast<BPTT&>(*model.rules[0]);
    EXPECT_ERROR(bptt.backward(torch::ones({1002, 1, 2})), Error, "stopped recording");
    model.network->reset_state();
    stream(model, 3);
    bptt.backward(torch::ones({3, 1, 2}));
    EXPECT_TRUE(model.network->parameters()[0].grad().defined());
  }
}

TEST_F(LoadedForInference, ARuleThatTheUserHoldsRecordsAnyLength) {
  const Model model = load_model(dir_ / "model.pt");
  const auto bptt = std::dynamic_pointer_cast<BPTT>(model.rules[0]);
  stream(model, 1100);
  bptt->backward(torch::ones({1100, 1, 2}));
  EXPECT_TRUE(same(model.network->parameters().back().grad(), torch::full({2}, 1100)));
}

}  // namespace
}  // namespace snn::test
