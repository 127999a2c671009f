// Looks for performance cliffs. It times a training step of dense layers, convolutions, cycles and
// norms over firing, batch and odd sizes: as the library chooses, on each of its two paths, on one
// thread, and as eager PyTorch runs it (the same operators under autograd, less the interpreter).
// Then it times ten times the steps and the batch. An argument selects cases by their name's start.
#include <torch/types.h>

#include <chrono>
#include <iomanip>
#include <iostream>

#include "snn/snn.h"

namespace {

using namespace snn;
using Work = std::function<void()>;
using Path = std::optional<bool>;  // by events, dense, or as the library chooses

// A connection that keeps to one path. On a cycle it also runs a step at a time.
template <class Impl>
struct Steered : Impl {
  Steered(const typename Impl::Options& options, bool by_events)
      : Impl(options), events(by_events) {}

  bool prefers_events(Signal& /*input*/) const override { return events; }
  bool gradient_prefers_events(Signal& /*input*/) const override { return events; }
  bool has_dense_kernels(int64_t /*rows*/) const override { return true; }
  bool feed_back(Module& /*population*/, int64_t /*steps*/) override { return false; }

  bool events;
};

template <class Impl>
ConnectionLayer connection(const typename Impl::Options& options, Path path) {
  if (!path) return std::shared_ptr<ConnectionLayerImpl>(std::make_shared<Impl>(options));
  return std::shared_ptr<ConnectionLayerImpl>(std::make_shared<Steered<Impl>>(options, *path));
}

// The minimum time of each workload, over interleaved rounds.
std::vector<double> best_seconds(const std::vector<Work>& works, int rounds = 4) {
  std::vector<double> best(works.size(), INFINITY);
  double spent = 0;
  for (int round = 0; round < rounds || spent < rounds / 16.0; ++round) {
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

struct Case {
  std::string name;
  Tensor input;
  std::function<Sequential(Path)> build;
  /// Under autograd, from the network's parameters in their order.
  std::function<Tensor(const std::vector<Tensor>&, const Tensor&)> eager;
  bool input_learns = false;
};

// All paths get the same weights, and so the same spikes.
Work ours(const Case& trial, Path path = {}, int64_t threads = 2) {
  torch::manual_seed(0);
  Sequential net = trial.build(path);
  set_threads(*net, threads);
  return [=, bptt = std::make_shared<BPTT>(net)]() mutable {
    net->reset_state();
    net->zero_grad();
    trial.input.mutable_grad().reset();
    if (trial.input_learns) bptt->track(trial.input);
    bptt->backward(net->run(trial.input));
  };
}

Work under_autograd(const Case& trial) {
  torch::manual_seed(0);
  std::vector<Tensor> leaves;
  for (const Tensor& parameter : trial.build({})->parameters())
    leaves.push_back(parameter.contiguous().clone().requires_grad_());
  return [=] {
    const cpu::ThreadCount threads(2);
    for (const Tensor& leaf : leaves) leaf.mutable_grad().reset();
    const Tensor output =
        trial.eager(leaves, trial.input.detach().requires_grad_(trial.input_learns));
    output.backward(output.detach());
  };
}

// `midway` changes the membrane, given the last spikes. The surrogate is the cheapest there is: the
// gradient passes straight through.
Tensor lif(const Tensor& currents,
           const std::function<Tensor(const Tensor&, const Tensor&)>& midway = {}) {
  Tensor v = torch::zeros({});
  std::vector<Tensor> spikes;
  for (const Tensor& current : currents.unbind()) {
    v = 0.9 * v + current;
    if (midway) v = midway(v, spikes.empty() ? torch::zeros_like(v) : spikes.back());
    const Tensor fired = (v > 1).to(at::kFloat);
    spikes.push_back(v + (fired - v).detach());
    v = v * (1 - fired);
  }
  return torch::stack(spikes);
}

Tensor spikes(const Shape& sizes, double firing) {
  return (torch::rand(sizes) < firing).to(at::kFloat);
}

Case dense(int64_t steps, int64_t batch, int64_t width, double firing) {
  return {concat("dense ", width, " batch ", batch, " firing ", firing),
          spikes({steps, batch, width}, firing),
          [=](Path path) {
            return Sequential(connection<LinearImpl>({width, width}, path), LIF());
          },
          [](const auto& p, const Tensor& x) { return lif(torch::linear(x, p[0], p[1])); }};
}

Case convolution(const Shape& geometry, int64_t batch, double firing) {
  const int64_t in = geometry[0], out = geometry[1], side = geometry[2], kernel = geometry[3],
                stride = geometry[4], groups = geometry[5];
  const auto options =
      Conv2dOptions(in, out, kernel).stride(stride).padding(kernel / 2).groups(groups);
  return {concat("conv ", c10::IntArrayRef(geometry), " batch ", batch, " firing ", firing),
          spikes({4, batch, in, side, side}, firing),
          [=](Path path) { return Sequential(connection<Conv2dImpl>(options, path), LIF()); },
          [=](const auto& p, const Tensor& x) {
            return lif(torch::conv2d(x.flatten(0, 1), p[0], p[1], stride, kernel / 2, 1, groups)
                           .unflatten(0, {4, -1}));
          },
          in > 3};
}

// A current of `drive` sets the firing: about 5% at 0.15, and half at 0.9.
Case cycle(int64_t batch, int64_t width, double drive) {
  return {concat("cycle ", width, " batch ", batch, " drive ", drive),
          2 * drive * torch::rand({24, batch, width}),
          [=](Path path) {
            Network net;
            net->add("cells", LIF(width));
            net->connect("loop", "cells", "cells", connection<LinearImpl>({width, width}, path));
            return Sequential(net);
          },
          [](const auto& p, const Tensor& x) {
            return lif(x, [&](const Tensor& v, const Tensor& s) {
              return v + torch::linear(s, p[0], p[1]);
            });
          }};
}

Case normed(const Shape& shape, int64_t batch, bool on_membrane) {
  const auto options = BatchNormOptions(shape[0]).over_time(!on_membrane);
  return {concat("norm ", on_membrane ? "membrane " : "time ", c10::IntArrayRef(shape), " batch ",
                 batch),
          torch::randn(shape.after({8, batch})),
          [=](Path /*path*/) {
            return on_membrane ? Sequential(LIF(LIFOptions().norm(options)))
                               : Sequential(BatchNorm(options), LIF());
          },
          [=](const auto& p, const Tensor& x) {
            const auto norm = [&](const Tensor& v, const Tensor& /*spikes*/ = {}) {
              return torch::batch_norm(v, p[0], p[1], {}, {}, true, 0, 1e-5, false);
            };
            return on_membrane ? lif(x, norm) : lif(norm(x.flatten(0, 1)).view_as(x));
          },
          true};
}

void for_each_case(const std::function<void(const Case&)>& visit) {
  for (const int64_t width : {100, 513, 1024, 4096}) {
    for (const int64_t batch : {1, 7, 64, 256}) {
      for (const double firing : {0.001, 0.03, 0.15, 0.3, 0.5, 1.0})
        visit(dense(width * batch > 500'000 ? 2 : 8, batch, width, firing));
    }
  }
  // Channels, filters, side, kernel, stride and groups.
  for (const Shape& geometry :
       {Shape{2, 12, 34, 5, 1, 1}, Shape{3, 40, 45, 7, 2, 1}, Shape{17, 33, 15, 3, 1, 1},
        Shape{64, 64, 16, 3, 1, 1}, Shape{48, 100, 13, 3, 2, 1}, Shape{200, 72, 7, 1, 1, 1},
        Shape{256, 256, 4, 3, 1, 1}, Shape{64, 64, 14, 3, 1, 4}, Shape{32, 32, 20, 3, 1, 32}}) {
    for (const int64_t batch : {1, 13}) {
      for (const double firing : {0.01, 0.1, 0.3, 0.5, 1.0})
        visit(convolution(geometry, batch, firing));
    }
  }
  for (const int64_t width : {50, 300, 1100}) {
    for (const int64_t batch : {1, 5, 64}) {
      for (const double drive : {0.15, 0.9}) visit(cycle(batch, width, drive));
    }
  }
  for (const Shape& shape : {Shape(10), Shape(1000), Shape{3, 31, 31}, Shape{40, 9, 9}}) {
    for (const int64_t batch : {2, 33}) {
      for (const bool on_membrane : {false, true}) visit(normed(shape, batch, on_membrane));
    }
  }
}

void summarise(const char* what, std::vector<double> ratios, double limit) {
  if (ratios.empty()) return;
  std::ranges::sort(ratios);
  std::cout << "over " << what << ": median " << ratios[ratios.size() / 2] << ", worst "
            << ratios.back() << "; " << ratios.end() - std::ranges::upper_bound(ratios, limit)
            << " of " << ratios.size() << " above " << limit << '\n';
}

}  // namespace

int main(int count, char** arguments) {
  std::cout << std::setprecision(3) << "case: ms /eager /events /dense /one_thread\n";
  std::vector<double> over_eager, over_better, over_one;
  for_each_case([&](const Case& trial) {
    if (count > 1 && !trial.name.starts_with(arguments[1])) return;
    const std::vector works{ours(trial), under_autograd(trial), ours(trial, true),
                            ours(trial, false), ours(trial, {}, 1)};
    auto t = best_seconds(works);
    // What looks like a cliff is timed afresh and for longer, since noise looks the same.
    if (t[0] > t[1] || t[0] > 1.2 * std::min(t[2], t[3])) t = best_seconds(works, 24);
    std::cout << trial.name << ": " << 1000 * t[0];
    for (size_t k = 1; k < t.size(); ++k) std::cout << ' ' << t[0] / t[k];
    std::cout << '\n' << std::flush;
    over_eager.push_back(t[0] / t[1]);
    over_better.push_back(t[0] / std::min(t[2], t[3]));
    over_one.push_back(t[0] / t[4]);
  });
  summarise("autograd", over_eager, 1);
  summarise("the better path", over_better, 1.2);
  summarise("one thread", over_one, 1.2);
  const auto t = best_seconds({ours(dense(25, 64, 512, 0.1)), ours(dense(250, 64, 512, 0.1)),
                               ours(dense(25, 640, 512, 0.1))});
  std::cout << "ten times the steps: " << t[1] / t[0] << ", the batch: " << t[2] / t[0] << '\n';
}
