// Continues the chaotic Mackey-Glass series from its own predictions, by NeuroBench's protocol:
//
//     example_mackey_glass SERIES.npy [SEED] [STARTS]
//
// The last 16 values drive 2,000 integrate-and-fire neurons through fixed random weights, and ridge
// regression reads the next value from their spike counts.
#include <snn/snn.h>

#include <iostream>

namespace {

constexpr int64_t kWindow = 16, kNeurons = 2000, kSteps = 256, kTrain = 750, kPredict = 750;

// Firing rates `[B, kNeurons]` for windows `[B, kWindow]`.
torch::Tensor rates(snn::Layer& layer, const torch::Tensor& windows) {
  std::vector<torch::Tensor> parts;
  for (const auto& some : windows.to(torch::kFloat).split(8)) {
    layer->reset_state();
    parts.push_back(layer->run(some, kSteps).mean(0));
  }
  return torch::cat(parts).to(torch::kDouble);
}

// The sMAPE of the prediction that follows the first kTrain + 1 values.
double score(const torch::Tensor& series) {
  const auto known = series.slice(0, 0, kTrain + 1), truth = series.slice(0, kTrain + 1);
  const auto mean = known.mean(), spread = known.std();
  const auto z = torch::cat({(known - mean) / spread, torch::zeros_like(truth)});

  snn::Layer layer(
      snn::Linear(snn::LinearOptions(kWindow, kNeurons).init(snn::InitOptions("normal").std(0.05))),
      snn::IF(snn::IFOptions().reset("subtract")));
  layer->connection()->bias.uniform_(-0.1, 0.5);
  const auto h = rates(layer, z.slice(0, 0, kTrain).unfold(0, kWindow, 1));
  const auto gram = h.mm(h.t()) + 1e-3 * torch::eye(h.size(0));
  const auto readout = h.t().mv(at::linalg_solve(gram, z.slice(0, kWindow, kTrain + 1)));

  for (int64_t t = kTrain + 1; t < z.size(0); ++t) {
    z[t] = rates(layer, z.slice(0, t - kWindow, t).unsqueeze(0))[0].dot(readout);
  }
  const auto predicted = z.slice(0, kTrain + 1) * spread + mean;
  const auto errors = (predicted - truth).abs() / (predicted.abs() + truth.abs());
  return 200 * errors.nan_to_num(1).mean().item<double>();
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc < 2) throw snn::Error("usage: example_mackey_glass SERIES.npy [SEED] [STARTS]");
  const auto series = snn::read_value(argv[1]).tensor().to(torch::kDouble);
  torch::manual_seed(argc > 2 ? std::stoi(argv[2]) : 0);
  const int64_t starts = argc > 3 ? std::stoi(argv[3]) : 30;
  double sum = 0;
  for (int64_t r = 0; r < starts; ++r) {
    sum += score(series.narrow(0, 75 * r / 2, kTrain + 1 + kPredict));
  }
  std::cout << "sMAPE " << sum / static_cast<double>(starts) << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
