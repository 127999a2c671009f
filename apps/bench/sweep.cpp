// Looks for performance cliffs. It times one training step of Linear and LIF over firing, batch and
// width: as the library chooses, on each path, on one thread, and as eager PyTorch runs it (the
// same operators under autograd, less the interpreter). Then it times ten times the steps and the
// batch.
#include <ATen/Parallel.h>
#include <torch/types.h>

#include <chrono>
#include <iomanip>
#include <iostream>

#include "snn/learning/bptt.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace {

using snn::Tensor;

struct SteeredLinear : snn::LinearImpl {
  using LinearImpl::LinearImpl;
  std::optional<bool> events;

  bool prefers_events(snn::Signal& input) const override {
    return events ? *events : LinearImpl::prefers_events(input);
  }
};

// The minimum time of each workload, over interleaved rounds.
std::vector<double> best_seconds(const std::vector<std::function<void()>>& works) {
  std::vector<double> best(works.size(), INFINITY);
  double spent = 0;
  for (int round = 0; round < 3 || spent < 0.25; ++round) {
    for (size_t k = 0; k < works.size(); ++k) {
      if (round > 0 && best[k] < 0.01) works[k]();  // so that none finds the caches cold
      const auto start = std::chrono::steady_clock::now();
      works[k]();
      const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
      best[k] = std::min(best[k], taken.count());
      spent += taken.count();
    }
  }
  return best;
}

class Trial {
 public:
  explicit Trial(int64_t width)
      : linear_(std::make_shared<SteeredLinear>(snn::LinearOptions(width, width))),
        layer_(snn::ConnectionLayer(linear_), snn::LIF()),
        bptt_(layer_),
        weight_(linear_->weight.contiguous().requires_grad_()),
        bias_(linear_->bias.clone().requires_grad_()) {}

  std::function<void()> ours(const Tensor& input, std::optional<bool> events = {},
                             int threads = 2) {
    return [=, this] {
      if (at::get_num_threads() != threads) at::set_num_threads(threads);
      linear_->events = events;
      layer_->reset_state();
      layer_->zero_grad();
      bptt_.backward(layer_->run(input));
    };
  }

  // The surrogate is the cheapest there is: the gradient passes straight through.
  std::function<void()> eager(const Tensor& input) {
    return [=, this] {
      Tensor v = torch::zeros({});
      std::vector<Tensor> spikes;
      for (const Tensor& current : torch::linear(input, weight_, bias_).unbind()) {
        v = 0.9 * v + current;
        const Tensor fired = (v > 1).to(at::kFloat);
        spikes.push_back(v + (fired - v).detach());
        v = v * (1 - fired);
      }
      weight_.mutable_grad().reset();
      const Tensor output = torch::stack(spikes);
      output.backward(output.detach());
    };
  }

 private:
  std::shared_ptr<SteeredLinear> linear_;
  snn::Layer layer_;
  snn::BPTT bptt_;
  Tensor weight_, bias_;
};

Tensor spikes(int64_t steps, int64_t batch, int64_t width, double firing) {
  return (torch::rand({steps, batch, width}) < firing).to(at::kFloat);
}

}  // namespace

int main() {
  std::cout << std::setprecision(3) << "width batch firing ms /eager /events /dense /one_thread\n";
  for (const int64_t width : {100, 513, 1024, 4096}) {
    Trial trial(width);
    for (const int64_t batch : {1, 7, 64, 256}) {
      for (const double firing : {0.001, 0.03, 0.15, 0.3, 0.5, 1.0}) {
        const Tensor input = spikes(width * batch > 500'000 ? 2 : 8, batch, width, firing);
        const auto t =
            best_seconds({trial.ours(input, {}, 1), trial.ours(input, true),
                          trial.ours(input, false), trial.ours(input), trial.eager(input)});
        std::cout << width << ' ' << batch << ' ' << firing << ' ' << 1000 * t[3];
        for (const size_t k : {4, 1, 2, 0}) std::cout << ' ' << t[3] / t[k];
        std::cout << '\n' << std::flush;
      }
    }
  }
  Trial trial(512);
  const auto t =
      best_seconds({trial.ours(spikes(25, 64, 512, 0.1)), trial.ours(spikes(250, 64, 512, 0.1)),
                    trial.ours(spikes(25, 640, 512, 0.1))});
  std::cout << "ten times the steps: " << t[1] / t[0] << ", the batch: " << t[2] / t[0] << '\n';
}
