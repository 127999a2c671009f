#include "snn/io/loader.h"

#include <ATen/Parallel.h>
#include <torch/types.h>

#include <condition_variable>
#include <deque>
#include <numeric>
#include <thread>

#include "data/datasets.h"
#include "data/transforms.h"
#include "train/data_parallel.h"

namespace snn {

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
  // A subclass may change the batches in a `next` of its own.
  if (ranks.size() == 1 || typeid(*this) != typeid(Loader)) {
    return BatchSource::next_share(ranks, least);
  }
  std::optional<Batch> batch;
  ranks.together([&] { batch = take({ranks.rank(), ranks.size(), least}); });
  const auto shapes = ranks.gather(batch ? concat(batch->input.select(1, 0).sizes()) : "");
  ranks.together([&] {
    const auto other = std::ranges::find_if(shapes, [&](const auto& s) { return s != shapes[0]; });
    if (other == shapes.end()) return;
    throw ShapeError("a batch has samples of the shapes ", shapes[0], " and ", *other,
                     "; give the data set's 'sensor'");
  });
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
  Sensor sensor;  // of the events that the sample was last, since frames do not keep it
  const auto apply = [&](Sample sample, size_t from, size_t to) {
    for (size_t i = from; i < to; ++i) {
      if (sample.recording) sensor = sample.recording->sensor;
      if (const auto* user = dynamic_cast<const SensorUser*>(pipeline_[i].get())) {
        user->check_sensor(sensor);
      }
      const Random stream = Random{static_cast<uint64_t>(options.seed())}.fork(i + 1);
      Dice dice(stream, epoch * dataset_->size() + index);
      sample = (*pipeline_[i])(std::move(sample), dice);
    }
    return sample;
  };
  const size_t fixed = std::ranges::find_if(pipeline_, &Transform::random) - pipeline_.begin();
  if (!cache_.empty() && cache_[index]) return apply(*cache_[index], fixed, pipeline_.size());
  Sample sample = apply(dataset_->get(index), 0, fixed);
  Sample result = apply(sample, fixed, pipeline_.size());  // a sample that fails is not cached
  if (sample.recording || sample.timed) {                  // still images are cheap to make again
    const auto bytes =
        static_cast<int64_t>(sample.recording ? sample.recording->events.capacity() * sizeof(Event)
                                              : sample.values.nbytes());
    if (cached_bytes_ + bytes <= options.cache_mb() << 20) {
      cache_.resize(dataset_->size());
      cache_[index] = std::move(sample);
      cached_bytes_ += bytes;
    }
  }
  return result;
}

Batch Loader::assemble(c10::IntArrayRef all, int64_t epoch, const BatchShare& share) {
  std::vector<int64_t> labels;
  for (const int64_t index : all) labels.push_back(dataset_->label(index));
  const auto indices = all.slice(share.first(std::ssize(all)), share.count(std::ssize(all)));
  std::vector<Tensor> values;
  bool timed = false;
  for (const int64_t index : indices) {
    Sample sample = prepare(index, epoch);
    if (sample.recording) throw Error("the samples are events; add Frames to the transforms");
    if (!values.empty() && sample.values.sizes() != values[0].sizes()) {
      throw ShapeError("sample ", index, " has the shape ", sample.values.sizes(), " and sample ",
                       indices[0], " has ", values[0].sizes(), "; give the data set's 'sensor'");
    }
    timed = sample.timed;
    values.push_back(std::move(sample.values));
  }
  if (timed) return {at::stack(values, 1), at::tensor(labels)};
  if (!options.steps()) throw Error("the samples are still images; give the number of 'steps'");
  const Tensor images = at::stack(values);
  return {images.expand(Shape(images.sizes()).after({*options.steps()})), at::tensor(labels)};
}

}  // namespace snn
