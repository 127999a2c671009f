#pragma once

#include "snn/core/device.h"

// The rules' device kernels. The CPU runs the same arithmetic, and no two threads write to one
// place, so results do not depend on scheduling.
namespace snn::device {

// Changes single weights. With `mu`, a change shrinks near the bound ahead of it.
struct Clipper {
  float* w;
  const bool* changeable;
  float low, high, mu;

  SNN_INLINE void operator()(int64_t slot, float change) const {
    if (change == 0 || (changeable && !changeable[slot])) return;
    if (mu != 0) {
      const float room = change > 0 ? high - w[slot] : w[slot] - low;
      change *= room <= 0 ? 0 : mu == 1 ? room : powf(room, mu);
    }
    const float next = w[slot] + change;
    w[slot] = next < low ? low : next > high ? high : next;
  }
};

// A thread for each weight.
struct WeightUpdate {
  Clipper clip;
  const float* changes;
  float rate;

  SNN_INLINE void operator()(int64_t slot) const { clip(slot, rate * changes[slot]); }
};

// A thread for each sample and class: 1 for the sample's own class, minus `baseline` or else the
// fraction of the class's `group` neurons that fired. It is 0 for a sample without a label.
struct ClassError {
  const float* fired;
  const int64_t* labels;
  int64_t label_count, classes, group;
  bool has_baseline;
  double baseline;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    const int64_t label = labels[i / classes % label_count], first = i * group;
    double spikes = 0;
    for (int64_t n = first; n < first + group; ++n) spikes += fired[n];
    const double less = has_baseline ? baseline : spikes / static_cast<double>(group);
    const float error = label < 0 ? 0.0F : static_cast<float>((i % classes == label) - less);
    for (int64_t n = first; n < first + group; ++n) out[n] = error;
  }
};

// One of zeroth-order SGD's random directions, for one tensor of weights.
struct Direction {
  static constexpr int64_t kSignsPerDraw = 128, kNormalsPerDraw = 4;

  Random random;
  int64_t step, number;
  bool signs;  // or else N(0, 1)

  SNN_INLINE int64_t per_draw() const { return signs ? kSignsPerDraw : kNormalsPerDraw; }
  SNN_INLINE RandomBits draw_for(int64_t element) const {
    return random.bits(step, number, element / per_draw());
  }

  // Box and Muller's pair of normals.
  SNN_INLINE static void normals(uint32_t first, uint32_t second, float* out) {
    const float radius = sqrtf(-2 * logf(to_uniform(first))), turns = to_uniform(second);
    out[0] = radius * snn::detail::cos_of_turns(turns);
    out[1] = radius * snn::detail::sin_of_turns(turns);
  }

  SNN_INLINE float operator[](int64_t element) const {
    const RandomBits bits = draw_for(element);
    const auto word = [&](int64_t k) {  // without an index, which would keep them out of registers
      return k == 0 ? bits.word[0] : k == 1 ? bits.word[1] : k == 2 ? bits.word[2] : bits.word[3];
    };
    if (signs) return (word(element / 32 % 4) >> element % 32 & 1) != 0 ? 1 : -1;
    float pair[2];
    normals(word(element & 2), word((element & 2) + 1), pair);
    return element % 2 == 0 ? pair[0] : pair[1];
  }
};

// A thread for each weight: w += scale * z.
struct AddDirection {
  Direction z;
  float scale;
  float* w;

  SNN_INLINE void operator()(int64_t i) const { w[i] += scale * z[i]; }
};

}  // namespace snn::device
