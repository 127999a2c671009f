#include "snn/modules/neuron_shares.h"

#include <cstring>
#include <mutex>

#include "cpu/sharing.h"

namespace snn::cpu {

void note_non_finite(const NeuronPass& pass, int64_t t) {
  static std::mutex mutex;
  const std::scoped_lock lock(mutex);
  if (int64_t* step = pass.non_finite_step) *step = std::min(*step, pass.first_step + t);
}

// A hook is fastest on many samples at once.
void share_samples(const NeuronPass& pass, int64_t weight,
                   const std::function<void(int64_t, int64_t)>& work) {
  const int64_t cost = pass.steps * (pass.width + 50) * weight;
  pass.before_step ? share_evenly(pass.batch, cost, work) : parallel_for(pass.batch, cost, work);
}

void share_neurons(const NeuronPass& pass, const std::function<void(const NeuronShare&)>& work) {
  constexpr int64_t kFewest = 6000, kAlignment = 64;  // neurons of a part
  const int64_t parts = pass.width < 2 * kFewest || pass.before_step
                            ? 1
                            : std::min(pass.width / kFewest, thread_count() / pass.batch);
  if (parts <= 1) {
    return share_samples(pass, pass.input_reader || pass.before_step ? 4 : 1,
                         [&](int64_t begin, int64_t end) {
                           work({begin, end, 0, pass.width, pass.spikes.count, pass.batch});
                         });
  }
  const auto start = [&](int64_t part) {
    return part == parts ? pass.width : pass.width * part / parts / kAlignment * kAlignment;
  };
  const int64_t rows = pass.steps * pass.batch;
  thread_local std::vector<int32_t> storage;
  storage.resize(parts * rows);
  int32_t* const counts = storage.data();
  share_work(pass.batch * parts, 1, [&](int64_t begin, int64_t end) {
    for (int64_t s = begin; s < end; ++s) {
      const int64_t b = s / parts, part = s % parts;
      work({b, b + 1, start(part), start(part + 1), counts + part * rows, pass.batch});
    }
  });
  for (int64_t r = 0; !pass.output && r < rows; ++r) {
    int32_t* const list = pass.spikes[r].index;
    int32_t count = counts[r];
    for (int64_t part = 1; part < parts; count += counts[part++ * rows + r]) {
      std::memmove(list + count, list + start(part), sizeof(int32_t) * counts[part * rows + r]);
    }
    pass.spikes.count[r] = count;
  }
}

}  // namespace snn::cpu
