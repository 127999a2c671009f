// The parts of deep networks, against torch's operators.
#include "oracle.h"
#include "snn/all.h"

namespace snn::test {
namespace {

using Leaves = std::map<std::string, Tensor>;

// Outputs and gradients, in float64 and on the SIMD path.
void expect_as_written(const std::function<std::shared_ptr<Module>()>& make, const Tensor& sample,
                       const std::function<Tensor(const Tensor&, Leaves&)>& written) {
  for (const auto& [dtype, exact] :
       {std::pair(at::kDouble, false), {at::kFloat, false}, {at::kFloat, true}}) {
    torch::manual_seed(1);
    const auto net = make();
    set_exact(*net, exact);
    for (const Tensor& p : net->parameters()) p.add_(0.1 * torch::randn_like(p));
    net->to(dtype);
    Leaves leaves = autograd_leaves(*net);
    const Tensor x = sample.to(at::kDouble).requires_grad_(), input = sample.to(dtype, false, true);
    const Tensor expected = written(x, leaves), weights = torch::randn_like(expected);
    (expected * weights).sum().backward();
    BPTT bptt(*net);
    bptt.track(input);
    const double tolerance = dtype == at::kDouble ? 1e-10 : 2e-4;
    ASSERT_TRUE(close(net->run(input), expected.detach(), tolerance));
    bptt.backward(weights);
    expect_same_gradients(*net, leaves, tolerance);
    EXPECT_TRUE(same_gradient(input.grad(), x, tolerance));
  }
}

Tensor per_step(const Tensor& x, const std::function<Tensor(const Tensor&)>& function) {
  return function(x.flatten(0, 1)).unflatten(0, {x.size(0), x.size(1)});
}

Tensor norm_over_time(const Tensor& x, Leaves& p, const std::string& name) {
  return per_step(x, [&](const Tensor& rows) {
    return at::batch_norm(rows, p[name + ".weight"], p[name + ".bias"], {}, {}, true, 0, 1e-5,
                          false);
  });
}

TEST(Deep, Conv1dAndItsNormAreTorchs) {
  for (const int64_t batch : {1, 40}) {
    expect_as_written(
        [] {
          return Sequential(
                     Conv1d(Conv1dOptions(4, 6, 3).stride(2).padding(3).dilation(2).groups(2)),
                     Tanh(), BatchNorm(BatchNormOptions(6).over_time(true)),
                     LI(LIOptions().decay(0).gain({1, 2, 3, 4, 5, 6})))
              .ptr();
        },
        torch::rand({3, batch, 4, 11}) * random_spikes({3, batch, 4, 11}),
        [](const Tensor& x, Leaves& p) {
          const Tensor y = per_step(x, [&](auto& rows) {
            return at::conv1d(rows, p["0.weight"], p["0.bias"], 2, 3, 2, 2);
          });
          return norm_over_time(y.tanh(), p, "2") * torch::arange(1, 7).unsqueeze(1);
        });
  }
  EXPECT_ERROR(Conv1d(2, 3, 3)->forward(torch::ones({1, 8})), ShapeError, "[2, length]");
}

TEST(Deep, LayerNormIsTorchs) {
  for (const Shape& shape : {Shape(4), Shape{2, 3, 4}}) {
    expect_as_written([&] { return LayerNorm(shape).ptr(); }, torch::randn({3, 2, 2, 3, 4}),
                      [&](const Tensor& x, Leaves& p) {
                        return at::layer_norm(x, shape, p["weight"], p["bias"]);
                      });
  }
  expect_as_written([] { return LayerNorm(LayerNormOptions(4).affine(false)).ptr(); },
                    torch::randn({3, 2, 4}),
                    [](const Tensor& x, Leaves&) { return at::layer_norm(x, {4}); });
  EXPECT_ERROR(LayerNorm(5)->forward(torch::ones({1, 4})), ShapeError, "[5]");
}

std::shared_ptr<Module> two_branches(const std::string& by, int64_t right = 3) {
  return build(concat(R"({"type": "Network", "modules": {
      "in": {"type": "Identity"}, "join": {"type": "Join", "inputs": 3, "by": ")",
                      by, R"("},
      "skip": {"from": "in", "to": "join", "port": 0},
      "a": {"type": "Linear", "in_features": 3, "out_features": 3, "from": "in", "to": "join", "port": 1},
      "b": {"type": "Linear", "in_features": 3, "out_features": )",
                      right, R"(, "from": "in", "to": "join", "port": 2}}})"));
}

TEST(Deep, JoinsAreSumsProductsAndConcatenations) {
  for (const std::string by : {"sum", "product", "iand", "concat"}) {
    SCOPED_TRACE(by);
    expect_as_written([&] { return two_branches(by, by == "concat" ? 5 : 3); },
                      torch::randn({4, 2, 3}),
                      [&](const Tensor& x, Leaves& p) {
                        const Tensor a = at::linear(x, p["a.weight"], p["a.bias"]),
                                     b = at::linear(x, p["b.weight"], p["b.bias"]);
                        return by == "sum"       ? x + a + b
                               : by == "product" ? x * a * b
                               : by == "iand"    ? x * (1 - a) * (1 - b)
                                                 : at::cat({x, a, b}, 2);
                      });
  }
  EXPECT_ERROR(two_branches("sum", 1)->forward(torch::ones({1, 3})), ShapeError, "unequal shape");
  EXPECT_ERROR(Join("product")->forward(torch::ones({1, 3})), Error, "no input at its port 1");
}

Tensor sew_layer(const Tensor& x, Leaves& p, const std::string& name, int64_t stride,
                 int64_t padding) {
  const Tensor current = norm_over_time(
      per_step(x,
               [&](auto& rows) {
                 return at::conv2d(rows, p[name + ".connection.weight"], {}, stride, padding);
               }),
      p, name + ".between0");
  std::vector<Tensor> spikes;
  Tensor v = at::zeros_like(current[0]);
  for (const Tensor& step : current.unbind()) {
    v = v + step;
    v = v * (1 - spikes.emplace_back(spike(v - 1)).detach());
  }
  return at::stack(spikes);
}

TEST(Deep, SewBlocksAreThePapers) {
  torch::manual_seed(0);
  const Tensor input = random_spikes({3, 2, 2, 6, 5}, 0.5);
  for (const auto& setting :
       {std::pair<std::string, int64_t>("sum", 1), {"product", 2}, {"iand", 2}}) {
    const std::string& join = setting.first;
    const int64_t stride = setting.second;
    expect_as_written(
        [&] { return SEWBlock(SEWBlockOptions(2, 2 * stride).stride(stride).join(join)).ptr(); },
        input,
        [&](const Tensor& x, Leaves& p) {
          const Tensor a = sew_layer(sew_layer(x, p, "first", stride, 1), p, "second", 1, 1);
          const Tensor s = stride == 1 ? x : sew_layer(x, p, "shortcut", stride, 0);
          return join == "sum" ? s + a : join == "product" ? s * a : s * (1 - a);
        });
  }
  SEWBlock identity(SEWBlockOptions(2, 2).zero_init(true));
  EXPECT_TRUE(same(identity->run(input), input));
  identity->reset_state();
  EXPECT_ERROR(identity->forward(input[0]), Error, "needs the whole sequence");
}

TEST(Deep, AFoldedNetworkHasNoNormsAndTheSameOutputs) {
  const auto norm = [](int64_t channels) {
    return BatchNorm(BatchNormOptions(channels).over_time(true).scale(0.7));
  };
  BatchNorm negative = norm(3);
  Sequential net(Layer(Conv2d(2, 3, 3), std::vector<Member>{MaxPool2d(2), norm(3)},
                       PLIF(PLIFOptions().threshold(0.2))),
                 SEWBlock(3, 4),
                 Layer(Conv2d(4, 3, 1), std::vector<Member>{MaxPool2d(2), negative}, LI()),
                 Flatten(),
                 Layer(Linear(LinearOptions(12, 5).bias(false).max_delay(2)), norm(5),
                       AdLIF(AdLIFOptions(5).output("voltage"))));
  EXPECT_TRUE(close(negative->weight, torch::full({3}, 0.7), 1e-7));
  net->to(at::kDouble);
  for (const Tensor& p : net->parameters()) p.mul_(1 - 0.3 * torch::rand_like(p)).add_(0.02);
  negative->weight[1] = -1;
  const Tensor input = torch::randn({6, 4, 2, 10, 10}, at::kDouble);
  for (int batch = 0; batch < 30; ++batch) net->reset_state(), net->run(input);
  const auto folded = fold(*net);
  net->eval();
  net->reset_state();
  const Tensor expected = net->run(input);
  EXPECT_TRUE(close(folded->run(input), expected, 1e-9));
  std::vector<std::string> left;
  for (const auto& item : folded->named_parameters()) {
    if (item.key().find("connection") == std::string::npos) left.push_back(item.key());
  }
  EXPECT_THAT(left, testing::ElementsAre("2.between1.weight", "2.between1.bias"));

  const TempDir folder;
  Checkpoint(*net).save(folder / "net.pt");
  convert_file(folder / "net.pt", folder / "folded.pt", ConvertOptions().fold(true));
  const auto loaded = load_checkpoint(folder / "folded.pt").network;
  EXPECT_EQ(loaded->parameters().size(), folded->parameters().size());
  EXPECT_TRUE(close(loaded->run(input), expected, 1e-9));
}

TEST(Deep, WhatIsLearnedGoesToNirOnceItIsFolded) {
  Sequential net(Layer(Linear(3, 4), BatchNorm(4), PLIF(PLIFOptions(4).threshold(0.2))));
  net->get<PLIF>("0.neuron")->parameters()[0].fill_(1);
  net->eval();
  const TempDir folder;
  EXPECT_ERROR(write_nir(*net, folder / "net.nir"), Error, "--fold");
#ifdef SNN_WITH_HDF5
  write_nir(*fold(*net), folder / "net.nir");
  const Tensor input = torch::randn({20, 2, 3});
  EXPECT_TRUE(same(load_model(folder / "net.nir").network->run(input), net->run(input)));
#endif
}

}  // namespace
}  // namespace snn::test
