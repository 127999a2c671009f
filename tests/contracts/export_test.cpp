// An exported network computes what the library does, or is refused by name.
#include "contracts/random_network.h"
#include "export/exporting.h"
#include "exported.h"
#include "networks.h"

namespace snn::test {
namespace {

// Whether it was exported.
bool expect_same_in_c(Module& network, const Tensor& input, const char* weights) {
  const auto options = ExportOptions().input_shape(Shape(input.sizes().slice(2))).weights(weights);
  const Exported exported;
  network.eval();
  if (refusal([&] { run_singly(*clone_of(network), input); })) return false;
  network.reset_state();
  if (const auto reason = refusal([&] { export_c(network, exported.source(), options); })) {
    const bool diverged = std::ranges::any_of(network.buffers(), [](const Tensor& values) {
      return !values.isfinite().all().item<bool>();
    });
    EXPECT_THAT(*reason,
                testing::HasSubstr(diverged ? "cannot be exported" : "cannot be exported to C"));
    return false;
  }
  exported.build();
  const auto twin =
      options.weights() == "int8" ? as_exported({clone_of(network)}, options) : clone_of(network);
  EXPECT_EQ(samples_alike(exported.run(input), run_singly(*twin, input)), input.size(1)) << weights;
  return true;
}

TEST(Export, EveryTypeButThoseWithNoiseOrWithoutInput) {
  std::vector<std::string> refused;
  for (const auto& [type, info] : module_types().types()) {
    SCOPED_TRACE(type);
    const Warnings silenced;
    torch::manual_seed(1);
    const auto network = module_types().create(as_block(example_of(module_types(), type)));
    const Tensor input = 2 * torch::rand({12, 3, kWidth}) * random_spikes({12, 3, kWidth}, 0.7);
    if (!expect_same_in_c(*network, input, "float32")) refused.push_back(type);
  }
  EXPECT_THAT(refused,
              testing::UnorderedElementsAre("CurrentSource", "PoissonInput", "PoissonSource",
                                            "Rescale", "SpikeSource", "StochasticLIF"));
}

TEST(Export, RandomNetworks) {
  for_each_seed(120, [](Seeded& draw) {
    const RandomNetwork made(draw);
    SCOPED_TRACE(made.text());
    const Tensor input = torch::rand({12, 3, kWidth}) * 2;
    refusal([&] { made.network.ptr()->run(input); });  // so that its norms have statistics
    made.network.ptr()->reset_state();
    return expect_same_in_c(*made.network.ptr(), input, draw.chance(0.3) ? "int8" : "float32");
  });
}

TEST(Export, ConvolutionsAndPoolingOfAnyGeometry) {
  for_each_seed(40, [](Seeded& draw) {
    const auto pair = [&](int64_t least, int64_t count) {
      return Description{least + draw.below(count), least + draw.below(count)};
    };
    const int64_t groups = draw.pick({1, 1, 2, 4});
    Description conv = {
        {"type", "Conv2d"},      {"in_channels", 4},          {"out_channels", 8},
        {"groups", groups},      {"kernel_size", pair(1, 3)}, {"stride", pair(1, 2)},
        {"padding", pair(0, 4)}, {"dilation", pair(1, 2)},    {"init", {{"gain", 4}}}};
    conv.update(
        draw.pick<Description>({Description::object(), {{"delay", 2}}, {{"max_delay", 2}}}));
    const auto pooling = draw.pick<Description>(
        {{{"type", "MaxPool2d"}, {"kernel_size", 2}},
         {{"type", "AvgPool2d"}, {"kernel_size", 3}, {"stride", 2}, {"padding", 1}},
         {{"type", "SumPool2d"}, {"kernel_size", {1, 2}}},
         {{"type", "AdaptiveAvgPool2d"}, {"output_size", {3, 2}}}});
    const Description cells = {{"type", "LIF"}, {"winner_take_all", draw.chance(0.3)}};
    const Description last = {
        {"type", "Conv2d"}, {"in_channels", 8}, {"out_channels", 3}, {"kernel_size", 1}};
    Description layers = {{{"type", draw.pick({"Identity", "IF"})}}, conv, cells, pooling, last};
    if (draw.chance(0.5)) std::swap(layers[2], layers[3]);
    SCOPED_TRACE(layers.dump());
    const auto network = module_types().create({{"type", "Sequential"}, {"layers", layers}});
    const Tensor input = torch::rand({5, 2, 4, 9, 8}) * random_spikes({5, 2, 4, 9, 8}, 0.6);
    return expect_same_in_c(*network, input, draw.pick({"float32", "int8"}));
  });
}

}  // namespace
}  // namespace snn::test
