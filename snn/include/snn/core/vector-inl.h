// Opt-in: the vector of floats that all kernels work with. Highway reads this file once per target.
#if defined(SNN_CORE_VECTOR_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_CORE_VECTOR_INL_H
#undef SNN_CORE_VECTOR_INL_H
#else
#define SNN_CORE_VECTOR_INL_H
#endif

#include <hwy/highway.h>

#include <array>
#include <bit>
#include <cstring>

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Floats = hn::ScalableTag<float>;
using Vector = hn::Vec<Floats>;
using Mask = hn::Mask<Floats>;
constexpr auto kLanes = static_cast<int64_t>(hn::MaxLanes(Floats()));
// AVX2 and AVX-512 mask their loads and stores, and permute a vector in one instruction.
constexpr bool kWide = kLanes >= 8;

// The first `count` lanes, and zeros.
HWY_INLINE Vector load_some(const float* from, int64_t count) {
  if (HWY_LIKELY(count >= kLanes)) return hn::LoadU(Floats(), from);
  if constexpr (kWide) return hn::MaskedLoad(hn::FirstN(Floats(), count), Floats(), from);
  HWY_ALIGN float part[kLanes] = {};
  std::memcpy(part, from, count * sizeof(float));
  return hn::Load(Floats(), part);
}

HWY_INLINE void store_some(Vector value, float* to, int64_t count) {
  if (HWY_LIKELY(count >= kLanes)) return hn::StoreU(value, Floats(), to);
  if constexpr (kWide) return hn::BlendedStore(value, hn::FirstN(Floats(), count), Floats(), to);
  HWY_ALIGN float part[kLanes];
  hn::Store(value, Floats(), part);
  std::memcpy(to, part, count * sizeof(float));
}

HWY_INLINE uint64_t bits_of(Mask mask) {
  uint8_t bytes[8];
  hn::StoreMaskBits(Floats(), mask, bytes);
  return kLanes > 8 ? bytes[0] | bytes[1] << 8 : bytes[0];
}

// For each mask of up to 8 lanes, the lanes that it holds.
inline constexpr auto kLanesOfMask = [] {
  std::array<std::array<uint8_t, 8>, 256> table = {};
  for (unsigned mask = 0; mask < table.size(); ++mask) {
    for (unsigned rest = mask, n = 0; rest; rest &= rest - 1)
      table[mask][n++] = std::countr_zero(rest);
  }
  return table;
}();

// Moves the lanes of the mask to the front. Below AVX-512, Highway 1.0's `Compress` has a local
// table, which GCC copies to the stack for every vector.
template <class V, class M>
HWY_INLINE V compress(V values, M mask) {
  const hn::DFromV<V> d;
  if constexpr (kLanes == 4 || kLanes == 8) {
    const auto& held = kLanesOfMask[bits_of(hn::RebindMask(Floats(), mask))];
    const auto lanes = hn::PromoteTo(hn::RebindToSigned<decltype(d)>(),
                                     hn::LoadU(hn::Rebind<uint8_t, decltype(d)>(), held.data()));
    return hn::TableLookupLanes(values, hn::IndicesFromVec(d, lanes));
  } else {
    return hn::Compress(values, hn::RebindMask(d, mask));
  }
}

// Lists `first + lane` for each lane of the mask, and returns how many there are. It may write a
// whole vector.
HWY_INLINE int32_t list_lanes(Mask mask, int64_t first, int32_t* index) {
  const hn::RebindToSigned<Floats> d;
  const auto lanes = hn::Add(hn::Iota(d, 0), hn::Set(d, static_cast<int32_t>(first)));
  hn::StoreU(compress(lanes, mask), d, index);
  return static_cast<int32_t>(hn::CountTrue(Floats(), mask));
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
