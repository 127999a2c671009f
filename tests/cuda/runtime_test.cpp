// Each of the null runtime's checks can fail.
#include <cuda_runtime_api.h>

#include <c10/core/StreamGuard.h>

#include "on_gpu.h"
#include "rule_kernels.h"

extern "C" void __cudaRegisterFunction(void** binary, const char* function, const char* name);

namespace snn::test {
namespace {

const torch::Device kFirstGpu("cuda:0"), kSecondGpu("cuda:1");

void expect_complaint(const std::string& text, const std::function<void()>& work) {
  null_cuda::take_counts();
  work();
  EXPECT_THAT(null_cuda::take_counts().complaints, testing::Contains(testing::HasSubstr(text)));
}

void launch_on(const device::Queue& queue, float* weights) {
  device::launch(queue, 4, device::AddDirection{{}, 1, weights});
}

TEST(NullRuntime, CountsLaunchesWaitsAndCopies) {
  null_cuda::take_counts();
  const Tensor values = torch::arange(3.0F).to(kFirstGpu);
  const Tensor doubled = values * 2;
  EXPECT_TRUE(same(values.cpu(), torch::arange(3.0F)));
  const auto counts = null_cuda::take_counts();
  EXPECT_EQ(counts.launches, 1);
  EXPECT_EQ(counts.uploads, 1);
  EXPECT_EQ(counts.downloads, 1);
  EXPECT_GE(counts.waits, 2);
}

TEST(NullRuntime, NoticesALaunchThatNoGpuTakes) {
  expect_complaint("does not exist", [] { cudaLaunchKernel(nullptr, 1, 1, nullptr, 0, nullptr); });
  static const char kernel[] = "a kernel";
  __cudaRegisterFunction(nullptr, kernel, kernel);
  expect_complaint("grid or block", [&] { cudaLaunchKernel(kernel, 0, 1, nullptr, 0, nullptr); });
  expect_complaint("grid or block",
                   [&] { cudaLaunchKernel(kernel, 1, 2048, nullptr, 0, nullptr); });
  EXPECT_EQ(cudaGetLastError(), cudaErrorInvalidConfiguration);
}

TEST(NullRuntime, NoticesWrongMemory) {
  const device::Queue queue = Placement{kFirstGpu}.queue();
  alignas(256) std::array<float, 32> host{};
  const Tensor other = torch::empty(4, kSecondGpu);
  float* const freed = torch::empty(4, kFirstGpu).data_ptr<float>();
  expect_complaint("host memory", [&] { launch_on(queue, &host[16]); });
  expect_complaint("freed memory", [&] { launch_on(queue, freed); });
  expect_complaint("memory of another GPU", [&] { launch_on(queue, other.data_ptr<float>()); });
  expect_complaint("leaves its allocation", [&] {
    cudaMemcpy(host.data(), other.data_ptr<float>() + 1, 4 * sizeof(float), cudaMemcpyDeviceToHost);
  });
}

TEST(NullRuntime, NoticesAStreamOfAnotherGpu) {
  const Tensor values = torch::empty(4, kFirstGpu);
  const c10::Stream stream = c10::impl::VirtualGuardImpl(torch::kCUDA).getNewStream(kSecondGpu);
  expect_complaint("a stream of another GPU", [&] {
    launch_on({device::Queue::cuda, stream.native_handle(), 0}, values.data_ptr<float>());
  });
}

TEST(NullRuntime, NoticesAWaitInsideAStepOrASweep) {
  struct Peeking : Module {
    void process(Ports inputs, SignalPtr& output) override {
      if (!inputs[0]->needs_gradient) inputs[0]->tensor().sum().item();
      output->assign(inputs[0]->tensor().clone());
      record(inputs[0], output, [](const Tensor& g) { return g * g.sum().item(); });
    }
  };
  Sequential net(Linear(3, 3), std::make_shared<Peeking>());
  net->to(kFirstGpu);
  const Tensor input = torch::ones({2, 1, 3}, kFirstGpu);
  expect_complaint("inside a step", [&] { net->run(input); });
  expect_complaint("inside a step", [&] { backpropagate(*net, input); });
}

TEST(NullRuntime, EndsAProcessThatTouchesDeviceMemory) {
  const Tensor values = torch::empty(4, kFirstGpu);
  EXPECT_DEATH(*static_cast<volatile float*>(values.data_ptr()) = 1, "touched device memory");
}

}  // namespace
}  // namespace snn::test
