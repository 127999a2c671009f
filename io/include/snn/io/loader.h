#pragma once

#include "snn/io/transform.h"
#include "snn/learning/batches.h"

namespace snn {

struct BatchShare;

struct LoaderOptions : Options<LoaderOptions> {
  Option<int64_t> batch_size{this, "batch_size", 64, "samples in a batch", at_least(1)};
  Optional<int64_t> steps{this, "steps", unset, "time steps for which a still image is shown",
                          between(1, 1e9)};
  Option<bool> shuffle{this, "shuffle", false, "reshuffle the samples in each epoch"};
  Option<bool> drop_last{this, "drop_last", false, "leave out a last batch that is not full"};
  Option<int64_t> seed{this, "seed", 0, "seed of the shuffling and the transforms"};
  Option<int64_t> cache_mb{this, "cache_mb", 2048, "size of the cache of transformed samples, MB",
                           between(0, 1e9)};
};

/// Sends a data set through a pipeline and into batches, which a thread prepares ahead. A batch
/// depends only on the seed, the epoch and its index, so a restored loader continues exactly.
/// Shorter sequences are padded with zeros, and the batch then has their `lengths`.
///
///     Loader loader(mnist, make_pipeline({{{"type", "Flatten"}}}), LoaderOptions().steps(8));
///     for (auto& [input, labels] : loader) use(net->run(input), labels);
class Loader : public BatchSource {
 public:
  Loader(DatasetPtr dataset, Pipeline pipeline, const LoaderOptions& options = {});
  ~Loader() override;

  std::optional<Batch> next() override;
  /// Reads and transforms only this rank's samples.
  std::optional<Batch> next_share(const Communicator& ranks, int64_t least) override;
  void rewind() override { epoch_ = position_ = 0; }
  int64_t samples() const override;

  const Dataset& dataset() const { return *dataset_; }
  const LoaderOptions options;

 private:
  class Prefetcher;

  Sample prepare(int64_t index, int64_t epoch);
  std::optional<Batch> take(const BatchShare& share);
  Batch assemble(c10::IntArrayRef all, int64_t epoch, const BatchShare& share);

  DatasetPtr dataset_;
  Pipeline pipeline_;
  int64_t epoch_ = 0, position_ = 0;  // in samples
  std::vector<std::optional<Sample>> cache_;
  int64_t cached_bytes_ = 0;
  std::unique_ptr<Prefetcher> ahead_;
};

}  // namespace snn
