// Every way to run a network gives one result: steps and runs, static and repeated input,
// InferenceMode, each SIMD target, the tensor path, a device, and 16-bit types to their rounding.
#include <c10/util/ScopeExit.h>

#include "contracts/random_network.h"
#include "io/stand_in_device.h"
#include "snn/learning/bptt.h"
#include "usable_device.h"

namespace snn::test {
namespace {

struct Result {
  Tensor output;
  std::vector<int64_t> operations = {};
};
using Way = std::function<Tensor(Module&, const NamedInputs&)>;

NamedInputs each(NamedInputs inputs, const std::function<Tensor(const Tensor&)>& change) {
  for (auto& [name, input] : inputs) input = change(input);
  return inputs;
}

Result run_copy(const RandomNetwork& made, const Way& way, const NamedInputs& inputs) {
  const auto copy = clone_of(*made.network);
  Result result{way(*copy, inputs).to(at::kDouble)};
  for (const auto& [path, module] : spiking_modules(*copy)) {
    result.operations.push_back(module->activity().operations);
  }
  return result;
}

// Rounding can move a spike, and all that follows from it. That is rare, and a fault is not: so of
// three inputs, one may give different results.
void expect_alike(const char* name, const RandomNetwork& made, const Way& way, const Way& reference,
                  double tolerance) {
  std::string differences;
  int agreements = 0;
  for (int attempt = 0; attempt < 3 && agreements < (attempt ? 2 : 1); ++attempt) {
    const NamedInputs inputs = made.inputs(kSteps, kBatch);
    Result given, expected;
    if (refusal([&] { expected = run_copy(made, reference, inputs); })) return;
    if (const auto refused = refusal([&] { given = run_copy(made, way, inputs); })) {
      EXPECT_THAT(*refused, testing::HasSubstr("whole sequence")) << name;
      return;
    }
    const Tensor scale = expected.output.abs().amax({0, 1}, true).clamp_min(1);
    const auto alike = tolerance == 0 || !scale.isfinite().all().item<bool>()
                           ? identical(given.output, expected.output)
                           : close(given.output / scale, expected.output / scale, tolerance);
    const bool counted_alike = given.operations == expected.operations;
    agreements += alike && counted_alike;
    if (!alike) differences += concat(alike.message(), "\n");
    if (!counted_alike) differences += "other counts of synaptic operations\n";
  }
  EXPECT_TRUE(differences.empty() || (tolerance > 0 && agreements == 2))
      << name << ": " << differences << made.text();
}

// Null if it is refused, or has no input.
std::optional<RandomNetwork> running_network(Seeded& draw) {
  RandomNetwork made(draw);
  made.network->train(draw.chance(0.5));
  const NamedInputs inputs = made.inputs(kSteps, kBatch);
  if (inputs.empty() || refusal([&] { made.run(*clone_of(*made.network), inputs); })) return {};
  return made;
}

TEST(Paths, StepsRunsStaticInputAndInferenceModeAgree) {
  for_each_seed(100, [](Seeded& draw) {
    const auto made = running_network(draw);
    if (!made) return false;
    const double tolerance = made->network->exact() ? 0 : 1e-3;
    const Way whole = [&](Module& net, const NamedInputs& inputs) {
      return made->run(net, inputs);
    };
    const Way steps = [&](Module& net, const NamedInputs& inputs) {
      std::vector<Tensor> outputs;
      for (int64_t t = 0; t < kSteps; ++t) {
        const c10::InferenceMode mode(t % 3 == 1);
        outputs.push_back(made->run(net, each(inputs, [&](const Tensor& x) { return x[t]; }), 1));
      }
      return torch::cat(outputs);
    };
    const Way held = [&](Module& net, const NamedInputs& inputs) {
      return made->run(net, each(inputs, [](const Tensor& x) { return x[0]; }), kSteps);
    };
    const Way repeated = [&](Module& net, const NamedInputs& inputs) {
      return made->run(net, each(inputs, [](const Tensor& x) {
                         return x[0].repeat({kSteps, 1, 1});
                       }));
    };
    const Way inference = [&](Module& net, const NamedInputs& inputs) {
      const c10::InferenceMode mode;
      return made->run(*clone_of(net), inputs), made->run(net, inputs);
    };
    expect_alike("steps", *made, steps, whole, tolerance);
    expect_alike("static input", *made, held, repeated, tolerance);
    expect_alike("InferenceMode", *made, inference, whole, 0);
    return true;
  });
}

TEST(Paths, SimdTargetsTheTensorPathAndDeviceKernelsAgree) {
  for_each_seed(100, [](Seeded& draw) {
    const auto made = running_network(draw);
    if (!made) return false;
    const auto on = [&](torch::Device device) -> Way {
      return [&, device](Module& net, const NamedInputs& inputs) {
        net.to(device);
        return made->run(net, inputs);
      };
    };
    const Way tensors = on(stand_in_device());
    const Way kernels = [&](Module& net, const NamedInputs& inputs) {
      run_kernels_on_host(stand_in_device().type());
      const auto restore = c10::make_scope_exit([] { run_kernels_on_host(std::nullopt); });
      return tensors(net, inputs);
    };
    on_every_target([&] { expect_alike("SIMD", *made, on(torch::kCPU), tensors, 1e-3); });
    expect_alike("device kernels", *made, kernels, tensors, 1e-3);
    return true;
  });
}

TEST(Paths, DeviceKernelsGiveTheGradientsOfFloat64) {
  for_each_seed(100, [](Seeded& draw) {
    const auto made = running_network(draw);
    if (!made) return false;
    made->network.ptr()->train();
    // A norm makes equal values its bias, and 0 is at the very edge of BIDL's box surrogate.
    for (const auto& parameter : made->network.ptr()->named_parameters()) {
      if (parameter.key().ends_with("norm.bias")) parameter.value().detach().add_(0.01);
    }
    const auto on = [&](torch::Device device, torch::Dtype dtype = at::kFloat) -> Way {
      return [&, device, dtype](Module& net, const NamedInputs& inputs) {
        run_kernels_on_host(stand_in_device().type());
        const auto restore = c10::make_scope_exit([] { run_kernels_on_host(std::nullopt); });
        net.to(device, dtype);
        BPTT bptt(net);
        made->run(net, inputs);
        NamedOutputs gradients;
        const Tensor ramp = torch::arange(kSteps * kBatch * kWidth).view({kSteps, kBatch, kWidth});
        for (const auto& name : made->populations) gradients.insert(name, ramp.sin());
        bptt.backward(gradients);
        std::vector<Tensor> all = {torch::zeros(1)};
        for (const Tensor& parameter : net.parameters()) {
          if (parameter.grad().defined()) all.push_back(parameter.grad().cpu().reshape(-1));
        }
        return torch::cat(all).view({1, -1, 1});
      };
    };
    // A norm of equal values leaves only their rounding, which can decide a surrogate's slope.
    // Such networks are told by the CPU's own float32 gradients.
    const Way reference = on(torch::kCPU, at::kDouble);
    const NamedInputs inputs = made->inputs(kSteps, kBatch);
    Tensor wide;
    if (refusal([&] { wide = run_copy(*made, reference, inputs).output; })) return false;
    const double tolerance = 1e-4 * wide.abs().max().item<double>();
    if (!close(run_copy(*made, on(torch::kCPU), inputs).output, wide, tolerance)) return false;
    expect_alike("gradients", *made, on(stand_in_device()), reference, 1e-3);
    return true;
  });
}

// The run is longer than bfloat16 can count, and float32 gets the same rounded weights and input.
TEST(Paths, EveryTypeIn16BitsAgreesWithFloat32) {
  constexpr int64_t kLongRun = 600;
  for (const auto& [type, info] : module_types().types()) {
    for (const auto dtype : {at::kHalf, at::kBFloat16}) {
      SCOPED_TRACE(concat(type, " in ", dtype));
      const auto [make, sample] = example_network(type);
      const auto narrow = make();
      narrow->eval();
      narrow->to(dtype);
      const auto wide = clone_of(*narrow);
      wide->to(at::kFloat);
      const Tensor input =
          sample.index_select(0, torch::randint(sample.size(0), {kLongRun})).to(dtype);
      const Tensor given = drive(*narrow, input), expected = drive(*wide, input);
      EXPECT_EQ(given.scalar_type(), dtype);
      const Tensor sums = expected.to(at::kDouble).sum(0);
      const bool spikes = (expected * (1 - expected)).eq(0).all().item<bool>();
      const double moved_by_rounding = spikes ? 2 : 0;
      EXPECT_TRUE(close(given.to(at::kDouble).sum(0), sums,
                        0.02 * expected.abs().sum(0).max().item<double>() + moved_by_rounding));
    }
  }
}

}  // namespace
}  // namespace snn::test
