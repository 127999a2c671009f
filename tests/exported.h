#pragma once

#include <torch/types.h>

#include <cstring>

#include "snn/io/export.h"
#include "support.h"

namespace snn::test {

/// Builds an export, and runs it. $SNN_CC replaces the compiler and its optimisation.
class Exported : public TempDir {
 public:
  std::filesystem::path source() const { return path() / "c"; }

  /// With `main` in the place of the export's own.
  void build(const std::string& main = "") const {
    const char* compiler = std::getenv("SNN_CC");
    const Outcome outcome = shell(
        concat(compiler ? compiler : "cc -O2", " -std=c99 -Wall -Wextra -pedantic -Werror -I ",
               source(), " ", source() / "model.c", " ",
               main.empty() ? source() / "main.c" : write("own.c", main + "\n"), " -lm -o ",
               path() / "model"));
    if (outcome.status != 0) throw std::runtime_error(outcome.err.substr(0, 3000));
  }

  /// The outputs `[T, B, N]` for inputs `[T, B, ...]`, of which it takes one sample after another.
  /// With `labels` it learns, into the file "learned".
  Tensor run(const Tensor& input, const Tensor& labels = {}) const {
    const Tensor frames = input.transpose(0, 1).to(at::kFloat).contiguous();
    write("frames", {static_cast<const char*>(frames.const_data_ptr()), frames.nbytes()});
    std::string classes;
    for (int64_t b = 0; labels.defined() && b < labels.numel(); ++b)
      classes += concat(labels[b].item<int64_t>(), '\n');
    write("labels", classes);
    const Outcome outcome =
        shell(concat("cd ", path(), " && ./model ", input.size(0),
                     labels.defined() ? " labels learned" : "", " <frames >outputs"));
    if (outcome.status != 0) throw std::runtime_error(outcome.err.substr(0, 3000));
    std::string bytes = contents(path() / "outputs");
    const Tensor outputs = torch::from_blob(bytes.data(), {std::ssize(bytes) / 4}).clone();
    return outputs.view({input.size(1), input.size(0), -1}).transpose(0, 1);
  }
};

/// What the library gives for the same, one sample after another.
inline Tensor run_singly(Module& network, const Tensor& input) {
  std::vector<Tensor> outputs;
  for (const Tensor& sample : input.split(1, 1)) {
    network.reset_state();
    outputs.push_back(network.run(sample).flatten(2));
  }
  network.reset_state();
  return torch::cat(outputs, 1);
}

/// How many samples `[T, B, N]` agree to rounding at every step.
inline int64_t samples_alike(const Tensor& given, const Tensor& expected) {
  const Tensor sane = expected.nan_to_num(0, 0, 0);
  const Tensor allowed = 1e-4 * (sane.abs().amax({0, 2}, true) + 1e-3);
  const Tensor near = (given - sane).abs().le(allowed) | ~expected.isfinite();
  return near.all(0).all(1).sum().item<int64_t>();
}

}  // namespace snn::test
