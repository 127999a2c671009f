#include "snn/io/loader.h"

#include <ATen/Parallel.h>
#include <torch/types.h>

#include <condition_variable>
#include <deque>
#include <numeric>
#include <thread>

#include "data/collate.h"
#include "data/sample_source.h"
#include "data/transforms.h"
#include "train/data_parallel.h"

namespace snn {

namespace {

// Gives a batch the lengths of all ranks' samples, and pads its input to the longest.
void share_lengths(Batch& batch, const BatchShare& share, const Communicator& ranks) {
  const int64_t size = batch.labels.size(0), steps = batch.input.size(0);
  const Tensor all = at::zeros({size}, at::kLong),
               own = all.narrow(0, share.first(size), share.own(size));
  if (own.numel() > 0) batch.lengths.defined() ? own.copy_(batch.lengths) : own.fill_(steps);
  ranks.sum(all);
  const auto longest = all.max().item<int64_t>();
  batch.lengths = all.min().item<int64_t>() < longest ? all : Tensor();
  if (longest == steps) return;
  batch.input = at::cat(
      {batch.input,
       batch.input.new_zeros(Shape(batch.input.sizes().slice(1)).after({longest - steps}))});
}

int64_t memory_of(const Sample& sample) {
  constexpr size_t kPerTensor = 256;
  size_t bytes = sample.recording ? sample.recording->events.capacity() * sizeof(Event) : 0;
  for (const Tensor* part : {&sample.values, &sample.target, &sample.step_targets, &sample.mask}) {
    if (part->defined()) bytes += kPerTensor + part->nbytes();
  }
  return static_cast<int64_t>(bytes);
}

}  // namespace

// A thread that prepares one epoch's batches from a given position, a few ahead of the consumer.
class Loader::Prefetcher {
 public:
  const int64_t epoch;
  const BatchShare share;
  int64_t position;

  Prefetcher(Loader& loader, const BatchShare& own)
      : epoch(loader.epoch_),
        share(own),
        position(loader.position_),
        // Each wake-up costs microseconds, so small batches are made several at a time.
        depth_(std::max<int64_t>(2, 32 / loader.options.batch_size())),
        worker_([this, &loader, first = position] { work(loader, first); }) {}

  ~Prefetcher() {
    {
      const std::lock_guard lock(mutex_);
      cancelled_ = true;
    }
    changed_.notify_all();
    worker_.join();
  }

  Batch take() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return !ready_.empty() || failure_; });
    if (ready_.empty()) std::rethrow_exception(failure_);
    Batch batch = std::move(ready_.front());
    ready_.pop_front();
    position += batch.labels.size(0);
    if (ready_.size() <= depth_ / 2) changed_.notify_all();
    return batch;
  }

 private:
  void work(Loader& loader, int64_t first) try {
#ifdef _OPENMP
    // Leave the cores to the network. LibTorch initialises a thread's OpenMP count on the first
    // query, so that must come before the change.
    at::get_num_threads();
    omp_set_num_threads(1);
#endif
    const auto& options = loader.options;
    std::vector<int64_t> order(loader.dataset_->size());
    std::iota(order.begin(), order.end(), 0);
    if (options.shuffle()) {
      order =
          shuffled(std::ssize(order), Random{static_cast<uint64_t>(options.seed())}.fork(0), epoch);
    }
    while (first < loader.samples()) {
      const int64_t size = std::min(options.batch_size(), loader.samples() - first);
      Batch batch = loader.assemble(c10::IntArrayRef(order).slice(first, size), epoch, share);
      first += size;
      std::unique_lock lock(mutex_);
      ready_.push_back(std::move(batch));
      changed_.notify_all();
      changed_.wait(lock, [&] { return ready_.size() < depth_ || cancelled_; });
      if (cancelled_) return;
    }
  } catch (...) {
    const std::lock_guard lock(mutex_);
    failure_ = std::current_exception();
    changed_.notify_all();
  }

  size_t depth_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Batch> ready_;
  std::exception_ptr failure_;
  bool cancelled_ = false;
  std::thread worker_;
};

Loader::Loader(DatasetPtr dataset, Pipeline pipeline, const LoaderOptions& given)
    : options(given), dataset_(std::move(dataset)), pipeline_(std::move(pipeline)) {
  options.validate();
  declare("epoch", epoch_);
  declare("position", position_);
}

Loader::~Loader() = default;

int64_t Loader::samples() const {
  return dataset_->size() - (options.drop_last() ? dataset_->size() % options.batch_size() : 0);
}

std::optional<Batch> Loader::next() { return take({}); }

std::optional<Batch> Loader::next_share(const Communicator& ranks, int64_t least) {
  // A subclass may change the batches in a `next` of its own, and targets come with their samples.
  if (ranks.size() == 1 || typeid(*this) != typeid(Loader) || !has_sample_classes(*dataset_)) {
    return BatchSource::next_share(ranks, least);
  }
  const BatchShare share{ranks.rank(), ranks.size(), least};
  std::optional<Batch> batch;
  ranks.together([&] { batch = take(share); });
  const auto shapes = ranks.gather(batch ? concat(batch->input.sizes().slice(2)) : "");
  ranks.together([&] {
    const auto other = std::ranges::find_if(shapes, [&](const auto& s) { return s != shapes[0]; });
    if (other == shapes.end()) return;
    throw ShapeError("a batch has samples of the shapes ", shapes[0], " and ", *other,
                     "; Resize images or, for events, give the data set's 'sensor'");
  });
  if (batch) share_lengths(*batch, share, ranks);
  return batch;
}

std::optional<Batch> Loader::take(const BatchShare& share) {
  if (position_ < 0 || position_ >= samples()) {
    ++epoch_;
    position_ = 0;
    return std::nullopt;
  }
  if (!ahead_ || ahead_->epoch != epoch_ || ahead_->position != position_ ||
      ahead_->share != share) {
    ahead_.reset();  // two workers must not share the cache
    ahead_ = std::make_unique<Prefetcher>(*this, share);
  }
  Batch batch = ahead_->take();
  position_ = ahead_->position;
  return batch;
}

Sample Loader::prepare(int64_t index, int64_t epoch) {
  PipelineRun run{pipeline_, *dataset_, index, epoch, options.seed()};
  const size_t fixed = std::ranges::find_if(pipeline_, &Transform::random) - pipeline_.begin();
  if (!cache_.empty() && cache_[index]) return run.apply(*cache_[index], fixed, pipeline_.size());
  Sample sample = run.apply(dataset_->get(index), 0, fixed);
  Sample result = run.apply(sample, fixed, pipeline_.size());  // a sample that fails is not cached
  // Still images from memory are cheap to make again.
  if (sample.recording || sample.timed || dynamic_cast<const SourceSplit*>(&whole_of(*dataset_))) {
    // A crop would keep all of its source alive.
    if (!sample.recording && sample.values.storage().nbytes() > sample.values.nbytes())
      sample.values = sample.values.clone();
    const int64_t bytes = memory_of(sample);
    const auto slots = static_cast<int64_t>(dataset_->size() * sizeof(cache_[0]));
    if (cached_bytes_ + bytes <= options.cache_mb() << 20 && slots <= options.cache_mb() << 20) {
      cache_.resize(dataset_->size());
      cache_[index] = std::move(sample);
      cached_bytes_ += bytes;
    }
  }
  return result;
}

Batch Loader::assemble(c10::IntArrayRef all, int64_t epoch, const BatchShare& share) {
  const auto indices = all.slice(share.first(std::ssize(all)), share.count(std::ssize(all)));
  std::vector<Sample> samples;
  samples.reserve(indices.size());
  for (const int64_t index : indices) samples.push_back(prepare(index, epoch));
  Batch batch = collate(samples, *dataset_, indices, options.steps());
  if (batch.labels.defined()) return batch;
  std::vector<int64_t> labels;
  for (const int64_t index : all) labels.push_back(dataset_->label(index));
  batch.labels = at::tensor(labels);
  return batch;
}

}  // namespace snn
