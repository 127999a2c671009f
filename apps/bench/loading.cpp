// What loading costs beside training: bench_loading CONFIG
#include <snn/io/experiment.h>

#include <chrono>
#include <iostream>

namespace {

template <class Work>
double seconds_for(const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 2) throw snn::Error("usage: bench_loading CONFIG");
  constexpr int kEpochs = 3;
  snn::Config config(argv[1]);
  config.set(snn::concat("train.epochs=", kEpochs));
  std::shared_ptr<snn::Loader> batches;
  const auto load_epoch = [&] {
    while (batches->next()) {
    }
  };
  const double first = seconds_for([&] {
    batches = snn::open_loader(config, snn::Split::train);
    load_epoch();
  });
  const double cached = seconds_for([&] {
    for (int epoch = 0; epoch < kEpochs; ++epoch) load_epoch();
  });
  const snn::Experiment experiment(config);
  const double training = seconds_for([&] { experiment.trainer().fit(*batches); });
  std::cout << batches->samples() << " samples: " << first
            << " s to list, fit and read them; then loading alone takes " << 100 * cached / training
            << "% of an epoch of " << training / kEpochs << " s\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
