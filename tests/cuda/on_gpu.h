#pragma once

#include "networks.h"
#include "null/null_cuda.h"
#include "snn/all.h"

namespace snn::test {

/// Runs on each of the null runtime's GPUs. A test fails if the runtime complains, or if it uses
/// another GPU than its own. The current one stays GPU 0, as in a user's program.
class OnGpu : public testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    torch::empty(1, torch::Device("cuda:0"));  // LibTorch returns only to a GPU that has been used
    null_cuda::take_counts();
  }
  void TearDown() override { counts(); }

  static torch::Device gpu() { return {torch::kCUDA, static_cast<c10::DeviceIndex>(GetParam())}; }

  /// What has happened since the last call.
  static null_cuda::Counts counts() {
    auto taken = null_cuda::take_counts();
    EXPECT_THAT(taken.complaints, testing::IsEmpty());
    EXPECT_THAT(taken.gpus, testing::IsSubsetOf({GetParam()}));
    return taken;
  }

  /// What `work` does the second time, when everything is bound.
  static null_cuda::Counts repeat(const std::function<void()>& work) {
    work();
    counts();
    work();
    return counts();
  }
};

#define SNN_ON_BOTH_GPUS(Suite) INSTANTIATE_TEST_SUITE_P(Gpus, Suite, testing::Values(0, 1))

/// A registered type's example behind a connection that learns, so that a gradient must pass it,
/// and an input for that. Null if the type takes no input.
inline std::pair<std::shared_ptr<Module>, Tensor> behind_a_connection(const std::string& type) {
  const auto [make, input] = example_network(type);
  const auto module = make();
  if (module->ports().empty()) return {};
  const int64_t size = input.size(2);
  const auto front = input.dim() == 5   ? Member(Conv2d(size, size, 1))
                     : input.dim() == 4 ? Member(Conv1d(size, size, 1))
                                        : Member(Linear(size, size));
  Sequential net;
  net->push_back("front", front);
  net->push_back("module", module);
  return {net.ptr(), input};
}

/// One forward and backward pass. It returns false if a module has no backward pass.
inline bool backpropagate(Module& net, const Tensor& input) {
  BPTT bptt(net);
  net.reset_state();
  try {
    bptt.backward(torch::ones_like(net.run(input)));
  } catch (const Error& error) {
    EXPECT_THAT(error.what(), testing::ContainsRegex("no backward pass|passes no gradient"));
    return false;
  }
  return true;
}

/// A registered rule's example, on `net`.
inline std::shared_ptr<Rule> example_rule(const std::string& type, Module& net) {
  auto description = Description::parse(rule_types().types().at(type).example);
  description["type"] = type;
  return rule_types().create(description, net);
}

/// Two batches of four classes, for a network of 9 inputs.
inline std::shared_ptr<Loader> small_loader() {
  return std::make_shared<Loader>(tensor_dataset(torch::rand({8, 9}), torch::arange(8) % 4, false),
                                  Pipeline(), LoaderOptions().steps(6).batch_size(4));
}

}  // namespace snn::test
